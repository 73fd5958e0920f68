"""The ranks of a communicator, kept in step so that none ever waits for one that will not come.

Every collective operation opens with a *meeting*, one small all-reduce that is the same whatever
the operation. A rank that has failed, has exited or wants something else still comes to a meeting,
so all ranks learn of it there, and raise.
"""

import atexit
import contextlib
import math
import os
import pickle
import sys
import time
import traceback
import zlib
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from sparsetile.kernels.support.threads import available_cpus

try:
    from mpi4py import MPI
except RuntimeError as error:
    raise ImportError(
        f"mpi4py finds no MPI library; `pip install mpich` has one ({error})"
    ) from None

_EXIT = "has exited"
_SHARED = "_sparsetile_on_all_ranks"
_SECONDS_BEFORE_SLEEPING = 0.25
_NAP_SECONDS = 1e-4
_TEAM_KEY = MPI.Comm.Create_keyval()
_teams: list["Team"] = []
_yield_cpu = getattr(os, "sched_yield", lambda: time.sleep(0))


class Team:
    def __init__(self, comm: Any) -> None:
        self.comm = comm.Dup()  # our messages must never match the user's
        self.rank: int = comm.Get_rank()
        self.size: int = comm.Get_size()
        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        cpus = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
        self.ranks_on_node: int = node.Get_size()
        rivals = sum(bool(cpus & theirs) for theirs in node.allgather(cpus))
        self.threads = max(1, available_cpus() // rivals)
        self.is_crowded = rivals > available_cpus()
        node.Free()

    @staticmethod
    def of(comm: Any) -> "Team":
        comm = MPI.COMM_WORLD if comm is None else comm
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise TypeError(f"comm must be an intracommunicator of mpi4py, not {comm!r}")
        team: Any = comm.Get_attr(_TEAM_KEY)
        if team is None:
            _teams.append(team := Team(comm))
            comm.Set_attr(_TEAM_KEY, team)
        return team

    def meet(self, what: str, error: Exception | None = None) -> None:
        """Raise on all ranks if one brings an error, or if they differ in `what` they do."""
        request, verdict = self._arrive(what, error)
        wait([request], patient=True)
        reports = self._reports(verdict, what, error)
        if not reports:
            return
        if error is None:
            error = _error_from(reports)
        setattr(error, _SHARED, True)
        raise error

    @contextlib.contextmanager
    def together(self, what: str) -> Iterator[None]:
        """For work that may fail on some ranks only. It ends with a meeting."""
        try:
            yield
        except Exception as error:
            if not is_shared(error):
                self.meet(what, error)
            raise
        self.meet(what)

    @contextlib.contextmanager
    def in_lockstep(self) -> Iterator[None]:
        """For a series of messages, which no rank can leave without ending them all."""
        try:
            yield
        except BaseException as error:
            if self.size > 1 and not is_shared(error):
                traceback.print_exception(error)
                _abort()
            raise

    # What follows may only be called after a meeting.

    def stacked(self, array: Any) -> np.ndarray:
        """The arrays of all ranks, which have one shape, along a new first axis."""
        mine = np.asarray(array, order="C")
        result = np.empty((self.size, *mine.shape), mine.dtype)
        wait([self.comm.Iallgather(_raw(mine), _raw(result))])
        return result

    def counts_in(self, counts_out: np.ndarray) -> np.ndarray:
        counts_out, found = counts_out.astype(np.int64), np.empty(self.size, np.int64)
        wait([self.comm.Ialltoall(counts_out, found)])
        return found

    def deliver(self, array: np.ndarray, counts_out: np.ndarray, counts_in: np.ndarray) -> Any:
        """Send each rank its run of `array`. Returns the runs that came, in order of rank."""
        array = np.ascontiguousarray(array)
        result = np.empty((counts_in.sum(), *array.shape[1:]), array.dtype)
        item = MPI.BYTE.Create_contiguous(row_bytes(array)).Commit()
        ends = [_raw(array), counts_out, item], [_raw(result), counts_in, item]
        wait([self.comm.Ialltoallv(*ends)])
        item.Free()
        return result

    def _arrive(self, what: str, error: Exception | None) -> tuple[Any, np.ndarray]:
        code = zlib.crc32(what.encode(errors="replace"))
        verdict = np.array([code, -code, error is not None], np.int64)
        return self.comm.Iallreduce(MPI.IN_PLACE, verdict, MPI.MAX), verdict

    def _reports(self, verdict: np.ndarray, what: str, error: Exception | None) -> list[Any]:
        """What each rank came for, and its error. Empty if all is well."""
        if verdict[0] == -verdict[1] and not verdict[2]:
            return []
        return self.comm.allgather((what, None if error is None else _portable(error)))


class Route:
    """A way for items to go each to its rank, and for an answer to each to come back."""

    def __init__(self, team: Team, destinations: np.ndarray) -> None:
        self.team, self.order = team, np.argsort(destinations, kind="stable")
        self.counts_out = np.bincount(destinations, minlength=team.size)
        self.counts_in = team.counts_in(self.counts_out)

    @property
    def senders(self) -> np.ndarray:
        return np.repeat(np.arange(self.team.size, dtype=np.int32), self.counts_in)

    def send(self, items: np.ndarray) -> np.ndarray:
        return self.team.deliver(items[self.order], self.counts_out, self.counts_in)

    def answer(self, answers: np.ndarray) -> np.ndarray:
        arrived = self.team.deliver(answers, self.counts_in, self.counts_out)
        result = np.empty_like(arrived)
        result[self.order] = arrived
        return result


def wait(requests: list[Any], patient: bool = False) -> None:
    """MPI's own wait would hold on to a core that the awaited rank may need."""
    awake = 0 if _teams[0].is_crowded else _SECONDS_BEFORE_SLEEPING if patient else math.inf
    drowsy_at = time.monotonic() + awake
    try:
        while not MPI.Request.Testall(requests):
            if time.monotonic() > drowsy_at:
                time.sleep(_NAP_SECONDS)
            else:
                _yield_cpu()
    except BaseException as error:  # Ctrl-C. The messages cannot be taken back.
        traceback.print_exception(error)
        _abort()


def is_shared(error: BaseException) -> bool:
    """Whether it came from a meeting, so that all ranks raise it."""
    return hasattr(error, _SHARED)


def row_bytes(array: np.ndarray) -> int:
    return int(array.itemsize * np.prod(array.shape[1:]))


def _raw(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)


def _portable(error: Exception) -> tuple[bytes, str]:
    text = f"{type(error).__name__}: {error}"
    try:
        return pickle.dumps(error), text
    except Exception:
        return b"", text


def _error_from(reports: list[Any]) -> Exception:
    for rank, (_, failure) in enumerate(reports):
        if failure is not None:
            try:
                error = pickle.loads(failure[0])
            except Exception:
                error = RuntimeError(failure[1])
            error.add_note(f"raised on rank {rank}")
            return error
    first_to: dict[str, int] = {}
    for rank, (what, _) in enumerate(reports):
        first_to.setdefault(what, rank)
    doings = "; ".join(f"rank {rank} {what}" for what, rank in first_to.items())
    return RuntimeError(f"all ranks must do the same, but {doings}")


def _abort() -> NoReturn:
    with contextlib.suppress(Exception):
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # mpiexec drops the output that it has not passed on yet
    MPI.COMM_WORLD.Abort(1)
    os._exit(1)


def _end_all_ranks(*error: Any, show: Any = sys.excepthook) -> None:
    show(*error)
    if not MPI.Is_finalized():
        _abort()


def _leave(process: int = os.getpid()) -> None:
    """Come to every meeting as one that has exited, until all the others have too."""
    if MPI.Is_finalized() or os.getpid() != process:
        return
    meetings = {team: team._arrive(_EXIT, None) for team in _teams}
    while meetings:
        for team, (request, verdict) in list(meetings.items()):
            if request.Test():
                del meetings[team]
                if team._reports(verdict, _EXIT, None):
                    meetings[team] = team._arrive(_EXIT, None)
        time.sleep(0.001)


if Team.of(None).size > 1:
    sys.excepthook = _end_all_ranks
    atexit.register(_leave)
