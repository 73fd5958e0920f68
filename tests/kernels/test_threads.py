import threading
import weakref

import numpy as np
import pytest

from sparsetile.kernels.support import threads


def test_all_run_at_once_and_answer_in_order():
    together = threading.Barrier(9, timeout=60)

    def meet(thread, count, offset):
        together.wait()
        return thread * count + offset

    assert threads.on_threads(9, meet, 1) == list(range(1, 82, 9))


def test_idle_threads_are_used_again():
    threads.on_threads(4, lambda *_: None)
    before = threading.active_count()
    for _ in range(50):
        threads.on_threads(4, lambda *_: None)
    assert threading.active_count() <= before + 3


def test_calls_may_nest():
    def outer(thread, count):
        return sum(threads.on_threads(3, lambda inner, _: inner + thread))

    assert threads.on_threads(3, outer) == [3, 6, 9]


@pytest.mark.parametrize("culprit", [0, 2])
def test_an_error_reaches_the_caller_after_the_others_have_ended(culprit):
    failed, ended = threading.Event(), []

    def work(thread, count):
        if thread == culprit:
            failed.set()
            raise KeyError(thread)
        failed.wait()
        ended.append(thread)

    with pytest.raises(KeyError):
        threads.on_threads(4, work)
    assert len(ended) == 3


def test_no_thread_holds_on_to_the_arguments():
    for _ in range(200):
        alive = weakref.ref(array := np.zeros(3))
        threads.on_threads(3, lambda *_: None, array)
        del array
        assert alive() is None
