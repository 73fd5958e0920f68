"""The ranks of a communicator, kept in step so that none ever waits for one that will not come.

Every collective operation opens with a *meeting*, one small all-reduce that is the same whatever
the operation. A rank that has failed, has exited or wants something else still comes to a meeting,
so all ranks learn of it there, and raise. The meeting to which a rank comes to leave is the last.

Before MPI 4, counts and displacements have 32 bits. So all that travels is bytes, in pieces.
"""

import atexit
import contextlib
import functools
import math
import os
import pickle
import sys
import time
import traceback
import weakref
import zlib
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from sparsetile.kernels.support.limits import default_threads, usable_cpus
from sparsetile.kernels.support.system import system

try:
    from mpi4py import MPI
except RuntimeError as error:
    raise ImportError(
        f"mpi4py finds no MPI library; `pip install mpich` has one ({error})"
    ) from None

_EXIT, _FINALIZE, _FREE = _WAYS_TO_LEAVE = (
    "has exited",
    "has called MPI.Finalize",
    "has freed the communicator",
)
_MOST_BYTES = 1 << 30
_MOST_ORPHANS = 256  # MPICH has only 2,048 communicators
_SHARED = "_sparsetile_on_all_ranks"
_SECONDS_BEFORE_SLEEPING = 0.25
_NAP_SECONDS = 1e-4
_teams: list["Team"] = []
"""Those whose communicators are not freed yet."""


class Team:
    def __init__(self, comm: Any) -> None:
        self.comm = comm.Dup()  # our messages must never match the user's
        self.holders = weakref.WeakSet[Any]()
        """The distributions of this rank's matrices and vectors."""
        self.is_orphan = False
        """Whether the user has freed the communicator. Its holders may still use ours."""
        self._ended_by: str | None = None
        self._last_meeting: tuple[Any, np.ndarray] | None = None
        self.rank: int = comm.Get_rank()
        self.size: int = comm.Get_size()
        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        cpus = set(system.allowed_cpus())
        self.ranks_on_node: int = node.Get_size()
        rivals = sum(bool(cpus & theirs) for theirs in node.allgather(cpus))
        self.is_crowded, self._cpus = rivals > usable_cpus(), max(1, usable_cpus() // rivals)
        node.Free()

    @property
    def threads(self) -> int:
        """This rank's share of its node, within the limits that hold for one process."""
        return default_threads(self._cpus)

    @staticmethod
    def of(comm: Any) -> "Team":
        if not _is_running():
            when = "after MPI.Finalize" if MPI.Is_finalized() else "before MPI.Init"
            raise RuntimeError(f"distributed data cannot be built {when}")
        comm = MPI.COMM_WORLD if comm is None else comm
        is_null = isinstance(comm, MPI.Comm) and comm == MPI.COMM_NULL
        if is_null or not isinstance(comm, MPI.Intracomm):
            given = "one that is freed or MPI.COMM_NULL" if is_null else repr(comm)
            raise TypeError(f"comm must be an intracommunicator of mpi4py, not {given}")
        team: Any = comm.Get_attr(_team_key())
        if team is None:
            _free_ended(seconds=0)
            _teams.append(team := Team(comm))
            comm.Set_attr(_team_key(), team)
        return team

    def meet(self, what: str, error: Exception | None = None) -> None:
        """Raise on all ranks if one brings an error, has left, or differs in `what` it does."""
        if self._ended_by is None:
            request, verdict = self._arrive(what, error)
            wait([request], patient=True)
            highest, minus_lowest, has_failed, leaver = verdict.tolist()
            if leaver:
                from_last, way = divmod(leaver, len(_WAYS_TO_LEAVE))
                self._ended_by = f"rank {self.size - from_last} {_WAYS_TO_LEAVE[way]}"
            elif highest == -minus_lowest and not has_failed:
                return
            else:
                reports = self.from_all((what, None if error is None else _portable(error)))
                error = _error_from(reports) if error is None else error
        if error is None:
            doings = f"{self._ended_by}; rank {self.rank} {what}"
            error = RuntimeError(f"the ranks can no longer work together: {doings}")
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

    def start_send(self, array: np.ndarray, rank: int) -> list[Any]:
        """The requests for a contiguous array, which must live until they are complete."""
        return [self.comm.Isend(piece, rank) for piece in _pieces(array, _MOST_BYTES)]

    def start_receive(self, array: np.ndarray, rank: int) -> list[Any]:
        return [self.comm.Irecv(piece, rank) for piece in _pieces(array, _MOST_BYTES)]

    def stacked(self, array: Any) -> np.ndarray:
        """The arrays of all ranks, which have one shape, along a new first axis."""
        mine = np.asarray(array, order="C")
        result, at = np.empty((self.size, mine.nbytes), np.uint8), 0
        for piece in _pieces(mine, max(1, _MOST_BYTES // self.size)):
            arrived = np.empty((self.size, len(piece)), np.uint8)
            wait([self.comm.Iallgather(piece, arrived)])
            result[:, at : (at := at + len(piece))] = arrived
        return result.view(mine.dtype).reshape(self.size, *mine.shape)

    def counts_in(self, counts_out: np.ndarray) -> np.ndarray:
        counts_out, found = counts_out.astype(np.int64), np.empty(self.size, np.int64)
        wait([self.comm.Ialltoall(counts_out, found)])
        return found

    def deliver(self, array: np.ndarray, counts_out: np.ndarray, counts_in: np.ndarray) -> Any:
        """Send each rank its run of `array`. Returns the runs that came, in order of rank."""
        array = np.ascontiguousarray(array)
        result = np.empty((counts_in.sum(), *array.shape[1:]), array.dtype)
        requests = []
        for rank, run in runs(counts_in):
            requests += self.start_receive(result[run], rank)
        for rank, run in runs(counts_out):
            requests += self.start_send(array[run], rank)
        wait(requests)
        return result

    # mpi4py's own collectives for objects fail on a pickle of 2 GB, or on that much in all.

    def from_all(self, value: Any) -> list[Any]:
        """The value of each rank."""
        mine = _pickled(value)
        padded = np.pad(mine, (0, self.stacked(len(mine)).max() - len(mine)))
        return [pickle.loads(theirs.data) for theirs in self.stacked(padded)]

    def from_root(self, value: Any, root: int = 0) -> Any:
        """The root's value."""
        message = _pickled(value if self.rank == root else None)
        wait([self.comm.Ibcast(length := np.array([len(message)], np.int64), root)])
        message = message if self.rank == root else np.empty(length[0], np.uint8)
        wait([self.comm.Ibcast(piece, root) for piece in _pieces(message, _MOST_BYTES)])
        return pickle.loads(message.data)

    def swap(self, values: dict[int, Any]) -> dict[int, Any]:
        """Send values to some ranks. Returns those that came, by rank."""
        messages = {rank: _pickled(values[rank]) for rank in sorted(values)}
        counts_out = np.array([len(messages.get(rank, ())) for rank in range(self.size)])
        counts_in = self.counts_in(counts_out)
        joined = np.concatenate([np.empty(0, np.uint8), *messages.values()])
        arrived = self.deliver(joined, counts_out, counts_in)
        return {rank: pickle.loads(arrived[run].data) for rank, run in runs(counts_in)}

    def _arrive(self, what: str, error: Exception | None) -> tuple[Any, np.ndarray]:
        code, leaver = zlib.crc32(what.encode(errors="replace")), 0
        if what in _WAYS_TO_LEAVE:
            leaver = (self.size - self.rank) * len(_WAYS_TO_LEAVE) + _WAYS_TO_LEAVE.index(what)
        verdict = np.array([code, -code, error is not None, leaver], np.int64)
        return self.comm.Iallreduce(MPI.IN_PLACE, verdict, MPI.MAX), verdict

    def _leave(self, how: str) -> None:
        """Come to the last meeting, without waiting for the others."""
        if self._ended_by is None:
            self._ended_by = f"rank {self.rank} {how}"
            self._last_meeting = self._arrive(how, None)

    def _is_over(self) -> bool:
        """Whether all ranks have been to the last meeting."""
        is_met = self._last_meeting is None or self._last_meeting[0].Test()
        return self._ended_by is not None and is_met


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
    is_crowded = any(team.is_crowded for team in _teams[:1])
    awake = 0 if is_crowded else _SECONDS_BEFORE_SLEEPING if patient else math.inf
    drowsy_at = time.monotonic() + awake
    try:
        while not MPI.Request.Testall(requests):
            if time.monotonic() > drowsy_at:
                time.sleep(_NAP_SECONDS)
            else:
                system.yield_cpu()
    except BaseException as error:  # Ctrl-C. The messages cannot be taken back.
        traceback.print_exception(error)
        _abort()


def is_shared(error: BaseException) -> bool:
    """Whether it came from a meeting, so that all ranks raise it."""
    return hasattr(error, _SHARED)


def row_bytes(array: np.ndarray) -> int:
    return int(array.itemsize * np.prod(array.shape[1:]))


def runs(counts: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Each rank that has a count, and where its items are among those of all."""
    ends = np.cumsum(counts)
    for rank in np.flatnonzero(counts).tolist():
        yield rank, slice(ends[rank] - counts[rank], ends[rank])


def _pieces(array: np.ndarray, most: int) -> list[np.ndarray]:
    raw = array.reshape(-1).view(np.uint8)
    return [raw[at : at + most] for at in range(0, len(raw), most)]


def _pickled(value: Any) -> np.ndarray:
    return np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8)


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
    if _is_running() and MPI.COMM_WORLD.size > 1:
        _abort()


def _is_running() -> bool:
    """If not, any other call of MPI ends the process."""
    return MPI.Is_initialized() and not MPI.Is_finalized()


@functools.cache
def _team_key() -> int:
    """Keeps a team with the user's communicator. MPI calls back when that is freed."""
    # MPI.Finalize starts by deleting the attributes of COMM_SELF, the latest first.
    MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=_on_finalize), True)
    return MPI.Comm.Create_keyval(delete_fn=_on_free)


def _on_free(comm: Any, key: int, team: Team) -> None:
    if team in _teams:
        team.is_orphan = True
        _free_ended(0 if team.holders else _SECONDS_BEFORE_SLEEPING, awaited=team)


def _on_finalize(*_: Any) -> None:
    for team in _teams:
        team._leave(_FINALIZE)
    _free_ended(math.inf)


def _free_ended(seconds: float, awaited: Team | None = None) -> None:
    """A team whose other ranks take longer than that to leave is freed by a later call."""
    for newer, team in enumerate(team for team in reversed(_teams) if team.is_orphan):
        if not team.holders or newer >= _MOST_ORPHANS:
            team._leave(_FREE)
    deadline = time.monotonic() + seconds
    while True:
        for team in [team for team in _teams if team._is_over()]:
            _teams.remove(team)
            team.comm.Free()
        if not (awaited in _teams if awaited else _teams) or time.monotonic() >= deadline:
            return
        time.sleep(_NAP_SECONDS)


def _on_exit(process: int = os.getpid()) -> None:
    """Tell the ranks that still work. If all exit, later exit handlers may use the teams."""
    if not _is_running() or os.getpid() != process:
        return
    leaving = [team for team in _teams if team._ended_by is None]
    for team in leaving:
        team._leave(_EXIT)
    while not all(team._is_over() for team in _teams):
        time.sleep(0.001)
    for team in leaving:
        if team._last_meeting and team._last_meeting[1][0] == -team._last_meeting[1][1]:
            team._ended_by = team._last_meeting = None


# The team of all ranks is made early, so that one which exits before it builds anything is missed.
if not _is_running() or Team.of(None).size > 1:
    sys.excepthook = _end_all_ranks
    atexit.register(_on_exit)
