import runpy

import numpy as np
import pytest
from support import ROOT


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(ROOT / "examples" / "plummer.py"))


def test_half_of_the_mass_lies_within_the_known_radius(example):
    points = example["plummer"](20_000, 3, np.random.default_rng(0))
    assert np.median(np.linalg.norm(points, axis=1)) == pytest.approx(1.305, rel=0.03)


def test_spheres_need_fewer_remote_references_than_planes_or_curves(example):
    results = example["compare"](6000, 12)
    remote = {method: mean for method, (mean, *_) in results.items()}
    assert remote["geometric"] < remote["rrb"] < min(remote["hilbert"], remote["morton"])
    assert remote["geometric"] < 0.9 * remote["orb"]
    assert max(imbalance for _, _, imbalance, _ in results.values()) < 1.01
