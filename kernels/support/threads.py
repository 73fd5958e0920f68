"""Persistent threads for compiled functions, which release the GIL.

numba's own threading layers are not used: one is unsafe across `fork`, and the other aborts when
two Python threads enter it.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any

from sparsetile.kernels.support import machine
from sparsetile.kernels.support.limits import default_threads
from sparsetile.kernels.support.system import system

Job = tuple[Future[Any], Callable[..., Any], tuple[Any, ...]]

_idle: list[SimpleQueue[Job]] = []
system.at_fork(after_in_child=_idle.clear)


def threads_for(entries: int, threads: int | None) -> int:
    """How many threads repay their waking in one pass over so many matrix entries."""
    return max(1, min(threads or default_threads(), int(entries) // 100_000))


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
    """The results of `function(thread, threads, *args)` for every thread, all run at once.

    Consecutive shares run in one cache domain. Memory comes from the NUMA node that touches it
    first, so what is packed in such shares lies near the threads that will run its tiles.
    """
    if threads == 1:
        return [function(0, 1, *args)]
    places, others = machine.places(threads), []
    places = [places[thread] for thread in machine.threads_by_domain(threads)]

    def share(thread: int) -> Any:
        system.move_to(places[thread])
        return function(thread, threads, *args)

    try:
        for thread in range(1, threads):
            others.append(start(share, thread))
        first = share(0)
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
