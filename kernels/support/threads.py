"""Persistent threads for compiled functions, which release the GIL.

numba's own threading layers are not used: one is unsafe across `fork`, and the other aborts when
two Python threads enter it.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any

Job = tuple[Future[Any], Callable[..., Any], tuple[Any, ...]]

_idle: list[SimpleQueue[Job]] = []
os.register_at_fork(after_in_child=_idle.clear)


def available_cpus() -> int:
    """The CPUs that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def threads_for(entries: int, threads: int | None) -> int:
    """How many threads repay their waking in one pass over so many matrix entries."""
    return max(1, min(threads or available_cpus(), int(entries) // 100_000))


def start(function: Callable[..., Any], *args: Any) -> Future[Any]:
    """Call `function` on an idle thread. The pool grows, so a call never waits for another."""
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), name="sparsetile", daemon=True).start()
    future: Future[Any] = Future()
    inbox.put((future, function, args))
    return future


def on_threads(threads: int, function: Callable[..., Any], *args: Any) -> list[Any]:
    """The results of `function(thread, threads, *args)` for every thread, all run at once."""
    if threads == 1:
        return [function(0, 1, *args)]
    others = []
    try:
        for thread in range(1, threads):
            others.append(start(function, thread, threads, *args))
        first = function(0, threads, *args)
    finally:
        wait(others)
    return [first, *(future.result() for future in others)]


def _serve(inbox: SimpleQueue[Job]) -> None:
    while True:
        _run_next(inbox)


def _run_next(inbox: SimpleQueue[Job]) -> None:
    future, function, args = inbox.get()
    outcome: Any
    report: Callable[[Any], None]
    try:
        report, outcome = future.set_result, function(*args)
    except BaseException as error:
        report, outcome = future.set_exception, error
    del function, args  # the caller may expect its arrays to be freed as soon as it has the result
    _idle.append(inbox)
    report(outcome)
