"""The workers among other threads and processes."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sample_loops
from sample_loops import (
    TINY_TILES,
    assert_as_plain,
    diffuse,
    fresh,
    jacobi,
    mesh,
    output_of,
    start_script,
    system,
)

from sparsetile.executors import thread_pool


def bits(call, structure, *rest):
    vectors = copy.deepcopy(rest)
    result = call(structure, *vectors)
    return b"".join(np.asarray(each).tobytes() for each in (result, *vectors))


@pytest.mark.parametrize("threads", [2, 3, 5, 8, 16])
@pytest.mark.parametrize("name", ["jacobi", "gauss_seidel"])
def test_gathering_loops_give_the_bits_of_a_serial_run(name, threads):
    function, args = getattr(sample_loops, name), (*system(), 6)
    expected = bits(function.with_options(executor="serial"), *args)
    for executor, runs in (("tiled", 200), ("doall", 50)):
        plan = function.with_options(executor=executor, threads=threads, tile_bytes=1000).plan(
            *args
        )
        assert plan.report().threads == threads
        assert plan.report().tiles >= 20 or executor == "doall"
        assert {bits(plan, *args) for _ in range(runs)} == {expected}


@pytest.mark.parametrize("threads", [2, 5, 16])
def test_scatters_and_reductions_give_the_same_bits_at_each_run_of_a_plan(threads):
    for function, args, runs in [
        (diffuse, (*mesh(), 5), 200),
        (sample_loops.conjugate_gradients, (*system(), 4), 40),
    ]:
        plan = function.with_options(**TINY_TILES | {"threads": threads}).plan(*args)
        assert len({bits(plan, *args) for _ in range(runs)}) == 1


@pytest.mark.parametrize("name", ["jacobi", "converge", "conjugate_gradients"])
def test_several_threads_call_one_function_and_one_plan(name):
    function, shared = fresh(getattr(sample_loops, name), **TINY_TILES), system()
    last = 1e-2 if name == "converge" else 4
    plan, together = fresh(function, **TINY_TILES).plan(*shared, last), threading.Barrier(6)

    def caller(seed):
        own = system(20 - seed % 2, seed)[0]
        together.wait()
        for turn in range(12):
            A = (shared[0], own)[turn % 2]
            b, x = np.random.default_rng([seed, turn]).random((2, A.shape[0]))
            assert_as_plain(function, A, b, x, last, through=plan if turn % 4 < 2 else None)
            own.data *= 1.01

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(caller, range(6)))


def test_a_job_is_done_even_if_no_thread_can_be_started(monkeypatch):
    def refuse(*_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(thread_pool, "start", refuse)
    monkeypatch.setattr(thread_pool, "_idle_gates", [])
    assert_as_plain(jacobi.with_options(**TINY_TILES), *system(), 5)


def test_multiprocessing(tmp_path):
    script = """
        import multiprocessing, warnings
        from sample_loops import *

        def check(call, seed):
            assert_as_plain(jacobi, *system(seed=seed), 5, through=call)
            return seed

        if __name__ == "__main__":
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
            function = jacobi.with_options(**TINY_TILES)
            jobs = [(function, 0), (function, 1), (function.plan(*system(), 5), 2)]
            check(function, 0)
            for method, workers in [("fork", 2), ("spawn", 1)]:
                with multiprocessing.get_context(method).Pool(workers) as pool:
                    print(pool.starmap(check, jobs))
        """
    assert output_of(start_script(tmp_path, script)) == "[0, 1, 2]\n" * 2


def test_a_fork_while_other_threads_run_inspect_and_compile(tmp_path):
    script = """
        import os, signal, threading, time, warnings
        from numba.core.compiler_lock import global_compiler_lock
        from sample_loops import *
        from sparsetile.inspectors import inspection

        warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
        function = jacobi.with_options(**TINY_TILES)
        function(*system(), 5)
        sharing_graph, inside, over = inspection.sharing_graph, threading.Event(), threading.Event()

        def stuck_graph(*args):
            inspection.sharing_graph = sharing_graph
            inside.set()
            over.wait()
            return sharing_graph(*args)

        def compile_slowly():
            while not over.wait(0.002):
                with global_compiler_lock:
                    time.sleep(0.05)

        def run(args=system()):
            while not over.is_set():
                function(*args, 200)

        def start(target, *args):
            threading.Thread(target=target, args=args).start()

        function(*run.__defaults__[0], 200)
        inspection.sharing_graph = stuck_graph
        start(function, *system(11), 5)
        inside.wait()
        start(run)
        start(compile_slowly)
        for side in (12, 13, 14):
            time.sleep(0.02)
            if (child := os.fork()) == 0:
                signal.alarm(120)
                assert_as_plain(gauss_seidel.with_options(**TINY_TILES), *system(side), 3)
                os._exit(0)
            print(os.waitpid(child, 0)[1])
        over.set()
        """
    assert output_of(start_script(tmp_path, script)) == "0\n" * 3


def test_the_interpreter_exits_cleanly_in_the_middle_of_work(tmp_path):
    script = """
        import atexit, threading
        from sample_loops import *

        function, args = jacobi.with_options(**TINY_TILES | {"threads": 8}), system()
        function(*args, 300)
        atexit.register(lambda: print(len(function(args[0], *system()[1:], 300))))
        threading.Thread(target=function, args=(*args, 10**15), daemon=True).start()
        function(args[0], *system()[1:], 300)
        """
    assert output_of(start_script(tmp_path, script)) == "400\n"
