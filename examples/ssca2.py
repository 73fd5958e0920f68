"""The SSCA#2 graph analysis benchmark, with the inspector's own sorting and clustering.

It generates a directed multigraph of cliques, then times four kernels: build the graph, find the
heaviest and the string-matched edges, extract subgraphs around them, and cluster. The parameters
are those of Bader and Madduri, "Design and implementation of the HPCS graph analysis benchmark on
symmetric multiprocessors". The routines that it imports are internal, and may change.

    python examples/ssca2.py --scale 16
"""

import argparse
import time
from dataclasses import dataclass

import numba
import numpy as np
import scipy.sparse as sp

from sparsetile.inspectors.graph import Graph, edge_cut, graph_of, unsigned
from sparsetile.inspectors.ordering.sorting import grouped
from sparsetile.inspectors.partitioners.cluster import greedy_clusters

MAX_PARALLEL_EDGES = 3
ONE_WAY = 0.3  # the probability that a link has edges in one direction only
INTER_CLIQUE = 0.5  # the probability of a link to the next vertex; it halves as distance doubles
INTEGER_WEIGHTS = 0.7  # the other edges carry strings


@dataclass(frozen=True)
class Edges:
    """An edge has a positive number and an empty string, or the number 0 and a string."""

    tails: np.ndarray
    heads: np.ndarray
    numbers: np.ndarray
    strings: np.ndarray


@dataclass(frozen=True)
class Multigraph:
    """The edges in order of their tails, and the links: the pairs that any edge joins."""

    indptr: np.ndarray
    heads: np.ndarray
    numbers: np.ndarray
    strings: np.ndarray
    links: Graph


def largest_clique(scale):
    return int(2 ** (scale / 3) + 1e-9)


def generate(scale, rng):
    """The edges, and the clique of each vertex, which only the validation may see."""
    size = 2**scale
    vertices = np.arange(size)
    cliques = vertices.repeat(rng.integers(1, largest_clique(scale) + 1, size))[:size]
    pairs = []
    for step in range(1, largest_clique(scale)):
        firsts = np.flatnonzero(cliques[:-step] == cliques[step:])
        pairs.append((firsts, firsts + step))
    for doubling in range(scale):
        others = (vertices + 2**doubling) % size
        linked = (rng.random(size) < INTER_CLIQUE / 2**doubling) & (cliques != cliques[others])
        pairs.append((vertices[linked], others[linked]))

    links = rng.permuted(np.hstack(pairs), axis=0)
    arcs = np.hstack((links, links[::-1, rng.random(links.shape[1]) >= ONE_WAY]))
    arcs = arcs.repeat(rng.integers(1, MAX_PARALLEL_EDGES + 1, arcs.shape[1]), axis=1)
    names = rng.permutation(size).astype(np.int32)  # so that the numbering gives nothing away
    tails, heads = names[arcs[:, rng.permutation(arcs.shape[1])]]

    has_number = rng.random(len(tails)) < INTEGER_WEIGHTS
    numbers = rng.integers(1, size + 1, len(tails)) * has_number
    letters = rng.integers(ord("a"), ord("z") + 1, (len(tails), scale), np.uint8)
    letters[has_number] = 0
    edges = Edges(tails, heads, numbers, letters.view(f"S{scale}").ravel())
    return edges, cliques[names.argsort()]


def adjacency_of(tails, heads):
    """Directed edges grouped by tail: `indptr`, `indices`, and where each edge was in the input."""
    if len(tails) != len(heads) or min(tails.min(initial=0), heads.min(initial=0)) < 0:
        raise ValueError("each edge needs a tail and a head, and neither may be negative")
    size = int(max(tails.max(initial=-1), heads.max(initial=-1))) + 1
    indptr, edges = grouped(unsigned(tails), size)
    return indptr.view(np.int32), heads[edges].astype(np.int32), edges.view(np.int32)


def neighbourhoods(indptr, indices, sources, depth):
    """For each source, the vertices at most `depth` edges from it, nearest first."""
    size = len(indptr) - 1
    if len(sources) and not 0 <= sources.min() <= sources.max() < size:
        raise ValueError(f"a source is outside 0..{size - 1}")
    indptr, indices = unsigned(indptr), unsigned(indices)
    seen, queue = np.zeros(size, bool), np.empty(size, np.uint32)
    found = []
    for source in sources.tolist():
        reached = queue[: _search(indptr, indices, source, depth, seen, queue)].astype(np.int32)
        seen[reached] = False
        found.append(reached)
    return found


@numba.njit
def _search(indptr, indices, source, depth, seen, queue):
    queue[0], seen[source] = source, True
    head, tail = 0, 1
    while depth > 0 and head < tail:
        level_end = tail
        for vertex in queue[head:level_end]:
            for k in range(indptr[vertex], indptr[vertex + 1]):
                if not seen[indices[k]]:
                    queue[tail], seen[indices[k]] = indices[k], True
                    tail += 1
        head, depth = level_end, depth - 1
    return tail


def build(edges):
    """Kernel 1. The number of vertices is not given: it comes from the edges."""
    indptr, heads, order = adjacency_of(edges.tails, edges.heads)
    shape = (len(indptr) - 1,) * 2
    links = graph_of(sp.csr_array((np.ones(len(heads), bool), heads, indptr), shape=shape))
    return Multigraph(indptr, heads, edges.numbers[order], edges.strings[order], links)


def classify(graph, sought):
    """Kernel 2: (tail, head) of the edges with the largest number, and with the sought string."""

    def ends(matches):
        found = np.flatnonzero(matches)
        return np.column_stack((graph.indptr.searchsorted(found, "right") - 1, graph.heads[found]))

    return ends(graph.numbers == graph.numbers.max()), ends(graph.strings == sought)


def extract(graph, starts, length):
    """Kernel 3: for each starting edge, the vertices on its paths of up to `length` edges."""
    reached = neighbourhoods(graph.indptr, graph.heads, starts[:, 1], length - 1)
    return [
        found if tail in found else np.append(tail, found)
        for tail, found in zip(starts[:, 0], reached, strict=True)
    ]


def cluster(graph, most):
    """Kernel 4: the cluster of each vertex. Directions, weights and parallel edges do not count."""
    return greedy_clusters(graph.links, most)


def run(scale, seed=0):
    """The benchmark's figures, and the seconds that each kernel took."""
    rng, seconds = np.random.default_rng(seed), {}

    def timed(kernel, *args):
        started = time.perf_counter()
        result = kernel(*args)
        seconds[kernel.__name__] = time.perf_counter() - started
        return result

    edges, cliques = generate(scale, rng)
    sought = rng.choice(edges.strings[edges.numbers == 0])
    largest_cluster = largest_clique(scale)
    graph = timed(build, edges)
    heaviest, matched = timed(classify, graph, sought)
    subgraphs = timed(extract, graph, np.vstack((heaviest, matched)), scale)
    clusters = timed(cluster, graph, largest_cluster)

    between_cliques = edge_cut(graph.links, cliques[: graph.links.size])
    between_clusters = edge_cut(graph.links, clusters)
    reference = between_cliques / np.sqrt(largest_cluster / largest_clique(scale))
    sizes = np.bincount(clusters)
    figures = {
        "vertices": graph.links.size,
        "edges": len(graph.heads),
        "heaviest edges": len(heaviest),
        "matched edges": len(matched),
        "largest subgraph": max(map(len, subgraphs)),
        "cliques": int(cliques.max()) + 1,
        "clusters": len(sizes),
        "largest cluster": int(sizes.max()),
        "inter-clique links": between_cliques,
        "inter-cluster links": between_clusters,
        "valid": bool(between_clusters <= 1.05 * reference and sizes.max() <= largest_cluster),
    }
    return figures, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=int, default=14, choices=range(6, 22), metavar="6..21")
    scale = parser.parse_args().scale
    run(6)  # compiles, so that the times below leave that out
    figures, seconds = run(scale)
    for name, value in figures.items():
        print(f"{name:<20} {value}")
    for number, (name, taken) in enumerate(seconds.items(), 1):
        print(f"kernel {number}: {name:<10} {taken * 1e3:.1f} ms")
    return 0 if figures["valid"] else 1


if __name__ == "__main__":
    raise SystemExit(main())
