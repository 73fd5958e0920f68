import itertools

import numpy as np
from matplotlib.image import imread

from examples import tiling_picture


def test_the_tiles_lean_as_the_dependences_demand():
    A = tiling_picture.laplacian(tiling_picture.plate()[1])
    tiles, (rows, columns) = tiling_picture.tiles_of(A), A.nonzero()
    assert 3 <= len(np.unique(tiles)) <= 8
    for before, now in itertools.pairwise(tiles):
        assert (now[rows] >= before[columns]).all() and (now > before).any()


def test_writes_the_picture(tmp_path):
    tiling_picture.main([str(tmp_path / "tiling.png")])
    assert imread(tmp_path / "tiling.png").std() > 0.1
