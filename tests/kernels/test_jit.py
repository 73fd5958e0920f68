"""Compiled code is found again by other processes, unless what went into it has changed."""

import gc
import importlib
import linecache
import sys

import numba
import pytest
from numba.core.compiler import CompileResult
from sample_loops import output_of, start_script

from sparsetile.kernels.backend import jit

FILES = {
    "jit_constants": "OFFSET = 1\n",
    "jit_helper": """\
from sparsetile.kernels.backend.jit import inlined
@inlined
def scaled(x):
    return 2 * x
""",
    "jit_main": """\
from jit_constants import OFFSET
from jit_helper import scaled
from sparsetile.kernels.backend.jit import compiled
@compiled
def answer(x):
    return scaled(x) + OFFSET
""",
}


def forget_modules():
    for name in FILES:
        sys.modules.pop(name, None)
    for clear in (jit._sources.cache_clear, jit._text_digest.cache_clear, linecache.checkcache):
        clear()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / f"{name}.py").write_text(text)
    monkeypatch.setenv("SPARSETILE_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    forget_modules()


def imported():
    forget_modules()
    return importlib.import_module("jit_main").answer


def result_and_hit():
    answer = imported()
    return answer(10), bool(answer.stats.cache_hits)


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_edits_to_helpers_and_constants_are_noticed(folder):
    assert [result_and_hit(), result_and_hit()] == [(21, False), (21, True)]
    edit(folder / "jit_helper.py", "2 *", "30 *")
    assert result_and_hit() == (301, False)
    edit(folder / "jit_constants.py", "1", "55")
    assert result_and_hit() == (355, False)


def test_old_code_is_not_stored_under_the_name_of_new_source(folder):
    answer = imported()
    edit(folder / "jit_helper.py", "2 *", "30 *")
    assert answer(10) == 21
    assert result_and_hit() == (301, False)


def test_a_damaged_entry_is_rebuilt(folder):
    result_and_hit()
    (entry,) = (folder / "code").iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    assert [result_and_hit(), result_and_hit()] == [(21, False), (21, True)]


@pytest.mark.parametrize(
    ("setting", "value", "is_hit"),
    [
        ("LOOP_VECTORIZE", 0, False),
        ("NEVER_HEARD_OF", "x", False),
        ("THREADING_LAYER", "tbb", True),
    ],
)
def test_numba_s_settings_count_if_they_may_change_code(
    folder, monkeypatch, setting, value, is_hit
):
    result_and_hit()
    monkeypatch.setattr(numba.config, setting, value, raising=False)
    assert result_and_hit() == (21, is_hit)


def test_unoptimised_code_is_not_served_to_others(folder):
    edit(folder / "jit_main.py", "scaled(x)", "2 * x")  # unoptimised calls are never stored
    output_of(start_script(folder, "from jit_main import answer; answer(10)", NUMBA_OPT="0"))
    assert len([*(folder / "code").iterdir()]) == 1
    assert result_and_hit() == (21, False)


@pytest.mark.parametrize("name", ["_reduce", "_rebuild"])
def test_a_numba_with_other_private_names_only_loses_the_cache(folder, monkeypatch, name):
    monkeypatch.delattr(CompileResult, name)
    assert [result_and_hit(), result_and_hit()] == [(21, False), (21, False)]


@pytest.mark.parametrize("is_collecting", [False, True])
def test_compiling_leaves_the_collector_as_it_was(folder, is_collecting):
    (gc.enable if is_collecting else gc.disable)()
    try:
        answer = imported()
        assert answer(10) == 21 and gc.isenabled() == is_collecting
        with pytest.raises(Exception, match="nopython"):
            answer({1})
        assert gc.isenabled() == is_collecting
    finally:
        gc.enable()


def test_processes_fill_one_cache_at_once(folder):
    script = "from jit_main import answer; print(answer(10))"
    processes = [start_script(folder, script, f"script{k}.py") for k in range(3)]
    assert [output_of(process) for process in processes] == ["21\n"] * 3
    assert result_and_hit() == (21, True)


def test_a_second_process_compiles_nothing(tmp_path):
    script = """
        from numba.core import event
        from sample_loops import *

        with event.install_recorder("numba:compile") as compilations:
            assert_as_plain(jacobi.with_options(**TINY_TILES), *system(), 3)
            assert_as_plain(diffuse.with_options(**TINY_TILES), *mesh(), 3)
        print(len(compilations.buffer))
        """
    output_of(start_script(tmp_path, script))
    assert output_of(start_script(tmp_path, script)) == "0\n"
