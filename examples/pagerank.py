"""PageRank by power iteration, on a random web whose pages differ widely in popularity.

The rank of pages without links is a sum that feeds the next statement. The chain splits there, so
a tile spans one iteration, but the vectors stay in the tiles' numbering throughout.

    python examples/pagerank.py
"""

import numpy as np
import scipy.sparse as sp

from sparsetile import sparse_tile


@sparse_tile
def pagerank(links, damping=0.85, tolerance=1e-10):
    """`links[i, j]` counts the links from page i to page j. Returns ranks and iterations."""
    pages = links.shape[0]
    outgoing = links.sum(axis=1)
    share = damping / np.maximum(outgoing, 1)
    is_dead_end = outgoing == 0
    rank = np.full(pages, 1 / pages)
    change, iterations = np.inf, 0
    while change > tolerance:
        stranded = np.where(is_dead_end, rank, 0.0).sum()
        new = links.T @ (share * rank) + (1 - damping + damping * stranded) / pages
        change = np.abs(new - rank).sum()
        rank = new
        iterations += 1
    return rank, iterations


def random_web(pages):
    rng = np.random.default_rng(0)
    sources = np.arange(pages).repeat(rng.geometric(0.1, pages) - 1)
    targets = (pages * rng.random(len(sources)) ** 3).astype(int)
    return sp.csr_array((np.ones(len(sources)), (sources, targets)), shape=(pages, pages))


def main(pages=300_000):
    links = random_web(pages)
    print(pagerank.plan(links).report())
    rank, iterations = pagerank(links)
    print(f"{iterations} iterations; the ranks add up to {rank.sum():.9f}")
    for page in np.argsort(-rank)[:5]:
        print(f"page {page}: {rank[page]:.5f}")


if __name__ == "__main__":
    main()
