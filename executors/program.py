"""A linked job, which the workers can run any number of times, and the ways that it can end."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsetile.executors import thread_pool
from sparsetile.executors.buffers import address_of
from sparsetile.inspectors.tiling.scheduler import Choice, Pass
from sparsetile.kernels import ir
from sparsetile.kernels.backend import convention

Supervisor = Callable[[Callable[[], None], Callable[[], None]], None]
"""Calls the first function, and the second if the first should return early."""


class Fault(Exception):
    """A check in a kernel has failed. Plain Python would probably raise a `kind` there."""

    def __init__(self, kind: type[Exception], message: str, where: str) -> None:
        super().__init__(kind, message, where)
        self.kind, self.message, self.where = kind, message, where


class Stopped(Fault):
    """Ctrl-C has ended a long job, or a loop that might never end."""


class Damaged(Fault):
    """A product in place has met a bad offset or index."""


class Exited(Exception):
    """A job has ended early, at this exit of its formulas."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


@dataclass(frozen=True, eq=False)
class Program:
    template: np.ndarray
    relocations: tuple[np.ndarray, np.ndarray]
    """Words of the job, and which of the addresses given to `run` each takes. The last address is
    that of the scratch memory."""
    pointers: np.ndarray | None
    """The words that count bytes from the start of the job, and must become addresses."""
    variables: list[int]
    """The words of all calls' scalars, of the addresses of their partials, and of constants."""
    choice: Choice
    passes: list[Pass]
    faults: list[tuple[str, Any]]
    """For each operation, where it comes from and the errors that it can have."""
    scratch_bytes: int
    tasks: int
    first_task: int
    """The row of the trace at which the tasks of `passes` begin."""
    kept: list[Any]
    """Everything that the template has the address of."""

    def taking_variables(self, first: int) -> "Program":
        """This program, with its `variables` among each run's addresses, from `first` on."""
        added = np.array([self.variables, range(first, first + len(self.variables))], np.int64)
        words, sources = np.concatenate([self.relocations, added], axis=1)
        return replace(self, relocations=(words, sources))

    def run(
        self,
        addresses: list[int],
        trace: np.ndarray | None = None,
        supervise: Supervisor | None = None,
    ) -> None:
        """After a `Fault`, none of the user's arrays has been written."""
        job, (words, slots) = self.template.copy(), self.relocations
        job[words] = np.array(addresses)[slots]
        if self.pointers is not None:
            job[self.pointers] += address_of(job)
        if trace is not None:
            job[convention.TRACE] = trace.ctypes.data
        if supervise is None:
            thread_pool.run(job, self.choice.threads)
        else:
            stop = functools.partial(job.put, convention.STOP, 1)
            supervise(lambda: thread_pool.run(job, self.choice.threads), stop)
        if fault := job[convention.FAULT]:
            if fault == convention.DAMAGED:
                raise Damaged(IndexError, "a matrix is damaged", "")
            if fault == convention.INTERRUPTED:
                raise Stopped(RuntimeError, "it was interrupted", "")
            if fault <= convention.EXITED:
                raise Exited(int(convention.EXITED - fault))
            where, errors = self.faults[job[convention.CULPRIT]]
            kind, message = errors[fault - 1]
            raise (Stopped if fault - 1 == ir.STOPPED else Fault)(kind, message, where)
