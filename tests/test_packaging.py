"""What pyproject.toml must keep in step with the folders."""

import tomllib

import pytest
from support import ROOT

LOWER_LAYERS = ("executors", "inspectors", "kernels")


def test_every_package_is_listed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {
        file.parent.resolve().relative_to(ROOT).parts
        for top in ("sparsetile", *LOWER_LAYERS)
        for file in (ROOT / top).rglob("*.py")
    }
    names = (parts if parts[0] == "sparsetile" else ("sparsetile", *parts) for parts in folders)
    assert sorted(listed) == sorted(map(".".join, names))


@pytest.mark.parametrize("layer", LOWER_LAYERS)
def test_editors_find_the_lower_layers_inside_the_package(layer):
    link = ROOT / "sparsetile" / layer
    if link.is_file():
        pytest.skip("this checkout has no symbolic links")
    assert link.resolve() == ROOT / layer
