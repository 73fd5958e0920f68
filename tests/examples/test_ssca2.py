import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from support import ROOT


@pytest.fixture(scope="module")
def ssca2():
    return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "ssca2.py")))


def test_kernels_agree_with_plain_python(ssca2):
    edges, cliques = ssca2.generate(8, np.random.default_rng(1))
    arcs = list(zip(edges.tails.tolist(), edges.heads.tolist(), strict=True))
    links = set(map(frozenset, arcs))
    sizes = np.bincount(cliques)
    assert sizes.max() == 6
    assert sum(cliques[a] == cliques[b] for a, b in links) == (sizes * (sizes - 1) // 2).sum()

    graph = ssca2.build(edges)
    assert len(graph.links.indices) == 2 * len(links)

    sought = max(edges.strings)
    heaviest, matched = ssca2.classify(graph, sought)
    for found, wanted in (
        (heaviest, edges.numbers == edges.numbers.max()),
        (matched, edges.strings == sought),
    ):
        assert sorted(map(tuple, found)) == sorted(arcs[e] for e in np.flatnonzero(wanted))

    for (tail, head), subgraph in zip(heaviest, ssca2.extract(graph, heaviest, 3), strict=True):
        reached = {head}
        for _ in range(2):
            reached |= {b for a, b in arcs if a in reached}
        assert sorted(subgraph) == sorted(reached | {tail})


def test_benchmark_validates(ssca2):
    figures, seconds = ssca2.run(12)
    assert list(seconds) == ["build", "classify", "extract", "cluster"]
    assert figures["vertices"] == 4096
    assert figures["cliques"] == pytest.approx(4096 / 8.5, rel=0.1)
    assert figures["largest cluster"] <= 16
    assert figures["inter-cluster links"] <= figures["inter-clique links"]
    assert figures["valid"]
