"""What we ask of other packages, and what we say when one is missing or broken."""

import abc
import ast
import functools
import re
import tomllib
import types

import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from packaging.requirements import Requirement
from support import ROOT

import sparsetile
from sparsetile.kernels.support.extras import require

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = {name: [*map(Requirement, own)] for name, own in PROJECT["optional-dependencies"].items()}
# What numba's manual describes, beside the names of the package itself.
DOCUMENTED = re.compile(
    r"numba(\.core(\.(cgutils|errors|event)\b.*)?|\.(?!core|cpython|np|_[a-z]).*)?"
)
OF_NUMBA = {"typingctx", "fndesc", "type_annotation", "magic_tuple", "_rebuild", "_reduce", "_defn"}
# SciPy's manual tells subclasses of LinearOperator to define these.
HOOKS = {"_matvec", "_rmatvec", "_matmat", "_rmatmat", "_adjoint"}


@functools.cache
def dotted_names():
    """For each source file, all that it imports, looks up or spells in a string."""
    found = {}
    for top in ("sparsetile", "executors", "inspectors", "kernels"):
        for path in (ROOT / top).rglob("*.py"):
            names = found[path.name, str(path.parent)] = set()
            for node in ast.walk(ast.parse(path.read_text())):
                match node:
                    case ast.Import(aliases):
                        names |= {alias.name for alias in aliases}
                    case ast.ImportFrom(module, aliases):
                        names |= {f"{module}.{alias.name}" for alias in aliases}
                    case ast.Attribute():
                        names.add(ast.unparse(node))
                    case ast.Constant(str(text)) if re.fullmatch(r"[\w.:]+", text):
                        names.add(text)
    return found


def test_no_private_name_of_scipy():
    matrix = sp.eye_array(2)
    samples = [matrix.asformat(name) for name in ("csr", "coo", "bsr", "dia", "dok", "lil")]
    members = {name for each in (*samples, sla.aslinearoperator(matrix)) for name in dir(each)}
    private = {name for name in members if re.match("_[a-z]", name)} - HOOKS - {*dir(abc.ABC)}
    assert not [
        (file, name)
        for file, names in dotted_names().items()
        for name in names
        if re.match(r"(scipy|sp|sla)(\.\w+)*\._(?!_)", name)
        or (name.rpartition(".")[2] in private and not name.startswith("self."))
    ]


def test_numba_s_private_names_are_in_one_module():
    assert {"numba_internals.py"} == {
        file
        for (file, _), names in dotted_names().items()
        for name in names
        if (re.match(r"numba\.\w", name) and not DOCUMENTED.fullmatch(name.lower()))
        or name.rpartition(".")[2] in OF_NUMBA
    }


def test_each_package_has_one_lower_bound():
    """`.ci/versions lowest` installs the test extra, which so vouches for those of the features."""
    bounds = {}
    for each in (*map(Requirement, PROJECT["dependencies"]), *sum(EXTRAS.values(), [])):  # noqa: RUF017
        assert [part.operator for part in each.specifier] == [">="], each
        assert bounds.setdefault(each.name, each.specifier) == each.specifier, each
    features = {r.name for name in EXTRAS.keys() - {"bench", "dev"} for r in EXTRAS[name]}
    assert features == {each.name for each in EXTRAS["test"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, r'needs fragile: .*pip install "\.\[some\]"'),
        ("import absent_part", "fails with ModuleNotFoundError: No module named 'absent_part'"),
        ("import sys; sys.gone", "fails with AttributeError: .*gone"),
    ],
)
def test_an_extra_that_is_missing_or_broken(tmp_path, monkeypatch, text, message):
    if text:
        (tmp_path / "fragile.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=message):
        require("fragile", "some", "this test")


def test_an_error_at_import_is_not_taken_for_a_missing_name(monkeypatch):
    broken = types.SimpleNamespace(import_module=lambda name: sp.no_longer_there)
    monkeypatch.setattr(sparsetile, "_importlib", broken)
    with pytest.raises(ImportError, match="no_longer_there"):
        from sparsetile import sparse_tile  # noqa: F401
