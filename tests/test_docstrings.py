"""The public interface has NumPy-style docstrings, and their examples work."""

import ast
import doctest
import importlib.util
import inspect
import os
import re
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from support import ROOT

import sparsetile
from sparsetile import errors, solvers
from sparsetile.decorator import TiledFunction
from sparsetile.plan import Plan
from sparsetile.report import Report

# Users get these from other calls, so their constructors are not public.
RETURNED = [TiledFunction, Plan, Report]
WARNINGS = [errors.CompilerBugWarning, errors.UntiledWarning]


def exported(module):
    values = (getattr(module, name) for name in module.__all__)
    return [value for value in values if not inspect.ismodule(value)]


def members(value):
    """The public methods and properties that sparsetile defines, inherited ones too.

    An imitation of an array need not repeat NumPy's documentation of `sum`, `copy` and the like.
    """
    imitated = dir(np.ndarray) if hasattr(value, "__array_function__") else ()
    for name, member in inspect.getmembers(value) if inspect.isclass(value) else ():
        function = getattr(member, "fget", member)
        if (
            (name == "__call__" or not name.startswith("_"))
            and name not in imitated
            and inspect.isfunction(function)
            and function.__module__.startswith("sparsetile")
            and function.__name__ != "<lambda>"  # such as `shape`: an attribute in effect
        ):
            yield f"{value.__name__}.{name}", member


def sections(docstring):
    """The text under each underlined heading."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(docstring), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def parameters(value):
    if inspect.isclass(value):
        value = None if value in RETURNED else value.__init__
    if not inspect.isfunction(value := inspect.unwrap(value)):
        return set()
    return set(inspect.signature(value).parameters) - {"self"}


def returns_something(value):
    if not inspect.isfunction(value := inspect.unwrap(value)):
        return False
    annotation = ast.parse(textwrap.dedent(inspect.getsource(value))).body[0].returns
    return annotation is None or ast.unparse(annotation) not in ("None", "NoReturn")


def faults_of_one(name, value, needs_example):
    if not value.__doc__:
        yield f"{name} has no docstring"
        return
    found = sections(value.__doc__)
    entries = re.findall(r"^[^\s:][^:\n]*", found.get("Parameters", ""), flags=re.M)
    if missing := parameters(value) - set(re.findall(r"\w+", " ".join(entries))):
        yield f"{name} lacks {', '.join(sorted(missing))} under Parameters"
    if returns_something(value) and "Returns" not in found:
        yield f"{name} lacks Returns"
    if needs_example and ">>>" not in found.get("Examples", ""):
        yield f"{name} lacks Examples"
    # Each docstring starts with no names defined, as for a user who pastes it.
    examples = doctest.DocTestParser().get_doctest(
        value.__doc__, {"__name__": "__main__"}, name, None, None
    )
    output = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    if runner.run(examples, out=output.append).failed:
        yield "".join(output)


def faults(*values):
    found = []
    for value in values:
        found += faults_of_one(value.__name__, value, needs_example=True)
        for name, member in members(value):
            found += faults_of_one(name, member, needs_example=False)
    return "\n".join(found)


@pytest.mark.parametrize(
    "value",
    [*exported(sparsetile), *exported(solvers), *RETURNED, *WARNINGS],
    ids=lambda value: value.__name__,
)
def test_docstrings(value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # examples may write files
    if found := faults(value):
        pytest.fail(found, pytrace=False)


@pytest.mark.skipif(not importlib.util.find_spec("mpi4py"), reason="mpi4py is missing")
def test_docstrings_of_mpi(tmp_path):
    """On one rank, in a process of its own: importing the module starts MPI."""
    script = (
        "from sparsetile import mpi; from test_docstrings import exported, faults; "
        "raise SystemExit(faults(*exported(mpi)) or 0)"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (ROOT, ROOT / "tests")))}
    command = [sys.executable, "-c", script]
    done = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=900
    )
    if done.returncode:
        pytest.fail(done.stdout + done.stderr, pytrace=False)
