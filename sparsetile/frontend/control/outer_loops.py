"""A `for` or `while` of a region: one kernel if it runs over elements, or else round by round."""

import ast
import copy
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from sparsetile.frontend.control.asides import aside_of
from sparsetile.frontend.control.plain import ARGUMENT, TRAPPING, UNTILED, Plain, attempt
from sparsetile.frontend.control.rounding import keeps_bits, rounds_alike
from sparsetile.frontend.control.statements import Exits, Statement, negated, test_of
from sparsetile.frontend.interpreter import arrays, binding
from sparsetile.frontend.interpreter.expressions import evaluator
from sparsetile.frontend.interpreter.frame import CONTINUE, Frame, Scope
from sparsetile.frontend.interpreter.iterators import Iterations, iterations_of
from sparsetile.frontend.loops.site import site_of
from sparsetile.frontend.source import calls_unknown, contains, may_multiply, names_in
from sparsetile.kernels.ir.refusals import OutOfDate
from sparsetile.kernels.support.system import system
from sparsetile.runtime.balance import Balance
from sparsetile.runtime.cells import contents
from sparsetile.runtime.survey import Survey

_DRY_ITERATIONS = 64
_DRY_LAUNCHES = 6
_FEW_ROUNDS = 4
# BLAS's threads spin for about 0.1 s after a call. Any that still do were woken by the loop itself.
_SPINNING_SECONDS = 0.15
# A loop that queues nothing for so many iterations is left to Python, which is faster at it.
_IDLE_ITERATIONS = 48
_TOO_SMALL = "its arrays are so small that NumPy is faster, and the executor is 'auto'"
_RIVALS = "its graph breaks keep other threads, such as BLAS's, busy on the CPUs"
_NO_WORK = "it has no product with a sparse matrix, and no loop over elements"
_IDLE = f"{_IDLE_ITERATIONS} iterations in a row had nothing to tile"
_EACH_ROUND = "ends a tiled stretch each time round"
_END = object()


class _Item:
    """What an iterator gave, linked to the next once that is taken, so that a loop can go back."""

    __slots__ = ("following", "value")

    def __init__(self, value: Any) -> None:
        self.value, self.following = value, None


@dataclass(eq=False, slots=True)
class _Visit:
    """One run of a loop, with the session's counts at its start."""

    reason: str
    """Why it is not one kernel, if it could have been."""
    launches: int
    emitted: int
    notes: int
    balance: Balance
    started: float
    emitted_lately: int
    items: Any = None
    sources: list[Any] | None = None
    """The lists and arrays that the items come from. None if Python code makes them."""


class Round(NamedTuple):
    outer: "Round | None"
    visit: _Visit
    number: int
    item: _Item


class _Step(Statement):
    """A part of a loop's control."""

    def __init__(self, loop: Statement, run: Callable[[Frame], Statement | None]) -> None:
        self.plain, self.where, self.exits = loop.plain, loop.where, loop.exits
        self.run = run  # type: ignore[method-assign, assignment]


class Loop(Statement):
    def __init__(
        self, scope: Scope, node: ast.For | ast.While, exits: Exits, otherwise: Statement | None
    ) -> None:
        super().__init__(scope, node, exits)
        self.scope, self.node, self.otherwise = scope, node, otherwise
        self.is_unfolded = hasattr(node, "is_unfolded")
        """Whether it stands for a comprehension."""
        self.site = None if self.is_unfolded else site_of(scope, node)
        self.remainder = _remainder(scope, node)
        self.aside = aside_of(scope, node)
        self.multiplies = may_multiply(node) or any(map(calls_unknown, node.body))
        self.has_work = self.multiplies or any(contains(s, ast.For, ast.While) for s in node.body)
        self.has_exits = isinstance(node, ast.While) or contains(node, ast.Break)
        self.rounds_alike = rounds_alike(node)
        self.mentioned = [scope.cell_of[name] for name in names_in(node) if name in scope.cell_of]
        end = _Step(self, self._end_round)
        self.broken = _Step(self, lambda frame: self._leave(frame, exits.after))
        self.finished = _Step(self, lambda frame: self._leave(frame, otherwise))
        self.inner_exits = Exits(end, self.broken, end)
        self.binding: list[ast.stmt] = []
        """What gives an item to any target but a variable, at the start of each round."""
        if isinstance(node, ast.For):
            self.iterated, self.plain_iterated = (
                evaluator(scope, node.iter),
                Plain(scope, node.iter),
            )
            if (name := getattr(node.target, "id", None)) not in scope.cell_of:
                item = ast.Name(name := scope.temporary(), ast.Load())
                self.binding.append(ast.copy_location(ast.Assign([node.target], item), node.target))
            self.cell = scope.cell_of[name]

    def connect(self, body: Statement | None) -> None:
        self.body = body
        self.start_round: Statement
        if isinstance(self.node, ast.While):
            is_over = negated(self.node.test)
            self.start_round = test_of(self.scope, is_over, self.finished, body, is_exit=True)
        else:
            self.start_round = _Step(self, self._next_item)

    def run(self, frame: Frame) -> Statement | None:
        session, reason = frame.session, ""
        session.loops_begun += 1
        if session.is_trapping:
            return self.follow(frame, self.plain(frame, TRAPPING))
        if self.aside is not None and self.aside.is_apart(frame):
            return self.follow(frame, self.plain.function(frame)(None))
        if self.site is not None:
            if (refusal := self.site.run(frame)) is None:
                return self.exits.after
            if refusal.bug is not None:
                return self.follow(frame, self.plain.after_bug(frame, refusal.bug))
            if refusal.is_over_elements:
                return self.follow(frame, self.plain(frame, refusal.reason))
            reason = refusal.reason
        if not (self.has_work or session.rounds or self._mentions_chain(frame)):
            return self.follow(frame, self._idly(frame, self.plain, reason or _NO_WORK))
        counts = session.target.launches, session.emitted, len(session.context.journal.notes)
        visit = _Visit(reason, *counts, session.balance.copy(), time.monotonic(), session.emitted)
        if isinstance(self.node, ast.For):
            self._take_iterator(frame, visit)
        session.rounds = Round(session.rounds, visit, 0, _Item(None))
        session.begin_iteration()
        return self.start_round

    def _mentioned(self, frame: Frame) -> list[Any]:
        return [contents(frame.cells[cell]) for cell in self.mentioned]

    def _mentions_chain(self, frame: Frame) -> bool:
        values = self._mentioned(frame)
        return arrays.is_queued(frame.session, values) or bool(Survey(values).entries)

    def _idly(self, frame: Frame, plain: Plain, reason: str, items: Any = None) -> Any:
        """Run a loop as plain Python, by choice. That is no graph break, if no chain goes on."""
        if frame.session.rounds and frame.session.rounds.outer:
            return plain(frame, reason, items)
        frame.sync()
        frame.session.balance.breaks += 1
        self.scope.note(frame, self.node, f"{UNTILED}: {reason}")
        return plain(frame, None, items)

    def _take_iterator(self, frame: Frame, visit: _Visit) -> None:
        def fast(frame: Frame) -> Any:
            value = self.iterated(frame)
            if type(value) in arrays.ARRAYS and binding.is_deferred(value):
                raise OutOfDate("it iterates over an array of the tiles")
            return value if type(value) is Iterations else binding.actual(frame.session, value)

        source = attempt(frame, fast, self.plain_iterated)
        if (known := iterations_of(source)) is not None and getattr(source, "shape", None) != ():
            visit.items, visit.sources = iter(known.items), known.sources
        else:
            visit.items = frame.call_plain(iter, source)

    def _next_item(self, frame: Frame) -> Statement | None:
        outer, visit, number, item = frame.session.rounds
        if item.following is None:
            item.following = _Item(_taken(frame, visit))
        frame.session.rounds = Round(outer, visit, number, item := item.following)
        if item.value is _END:
            return self.finished
        if isinstance(item.value, _Failure):
            frame.sync()
            raise item.value.error
        frame.set(self.cell, item.value)
        return self.body

    def _end_round(self, frame: Frame) -> Statement | None:
        session = frame.session
        outer, visit, count, item = session.rounds
        session.rounds = Round(outer, visit, count := count + 1, item)
        if count % _IDLE_ITERATIONS == 0:
            if session.emitted == visit.emitted_lately:
                is_late = self.multiplies and Survey(self._mentioned(frame)).entries
                if not is_late or session.context.tiling.executor == "auto":
                    return self._hand_over(frame, visit.reason or (_IDLE if is_late else _NO_WORK))
            visit.emitted_lately = session.emitted
        if outer is None and count > 1 and count.bit_count() == 1 and self._loses(frame, visit):
            if not session.dry:
                session.balance.rounds += 1  # this one counts towards a verdict on later calls
                return self._hand_over(frame, why_plain(session.balance))
            # A plan goes on, for it still needs its snapshot, in case the matrix changes.
            frame.note(f"{UNTILED}: {_TOO_SMALL}")
        if session.end_iteration() or (
            session.dry
            and (
                count >= _DRY_ITERATIONS or session.target.launches > visit.launches + _DRY_LAUNCHES
            )
        ):
            return self.finished
        session.begin_iteration()
        return self.start_round

    def _loses(self, frame: Frame, visit: _Visit) -> bool:
        """Whether the rounds so far were slower than in NumPy, with no replay to come."""
        session = frame.session
        if not session.context.is_free or session.memory.reads.is_complete:
            return False
        balance = session.balance
        if balance.breaks_often(visit.balance) and session.context.is_tiered:
            is_own = time.monotonic() - visit.started > _SPINNING_SECONDS
            balance.has_rivals = is_own and system.has_busy_native_threads()
        if session.emitted == visit.emitted or not balance.is_loss(visit.balance):
            return False
        is_same = keeps_bits(session, self.rounds_alike, Survey(self._mentioned(frame)))
        return is_same and session.memory.changes.plan_is_current()

    def _hand_over(self, frame: Frame, reason: str) -> Statement | None:
        """Leave the remaining rounds to plain Python."""
        frame.sync()
        _, visit, _, item = frame.session.rounds
        items = visit.items
        if item.following is not None:
            items = itertools.chain(_taken_after(item), items)
        outcome = self._idly(frame, self.remainder, reason, items)
        if frame.session.dry or outcome == CONTINUE:
            return self.finished
        return self.broken if outcome is None else self.follow(frame, outcome)

    def _leave(self, frame: Frame, after: Statement | None) -> Statement | None:
        session = frame.session
        if self.has_exits:
            session.settle_guesses()
        session.rounds, visit, count, _ = session.rounds
        if count and session.emitted == visit.emitted:
            is_explained = session.rounds or len(session.context.journal.notes) > visit.notes
            if (visit.reason and count > _FEW_ROUNDS) or not is_explained:
                frame.note(f"{UNTILED}: {visit.reason or _NO_WORK}")
        return after


def why_plain(balance: Balance) -> str:
    return _RIVALS if balance.has_rivals else _TOO_SMALL


class _Failure(NamedTuple):
    """Stands for the item that an iterator raised an error for, as a strict `zip` or a dict may."""

    error: Exception


def _taken(frame: Frame, visit: _Visit) -> Any:
    if visit.sources is None:
        reason, remedy = "its iterator is Python code", "loop over a range, a list or an array"
        frame.graph_break(frame.session.statement.plain.node, _EACH_ROUND, reason, remedy)
        return frame.call_plain(next, visit.items, _END)
    for source in visit.sources:
        if getattr(source, "ndim", 1) > 1:  # its items are views
            frame.memory.reads.is_complete = False
            continue
        try:
            frame.memory.contents(source)
        except OutOfDate:
            frame.sync()
    try:
        return next(visit.items, _END)
    except (ValueError, RuntimeError) as error:
        return _Failure(error)


def _taken_after(item: Any) -> Iterator[Any]:
    while (item := item.following) is not None and item.value is not _END:
        if isinstance(item.value, _Failure):
            raise item.value.error
        yield item.value


def _remainder(scope: Scope, node: ast.For | ast.While) -> Plain:
    """The loop's remaining iterations. The outcome is `CONTINUE` if none of them leaves it."""
    rest = copy.copy(node)
    rest.orelse = [ast.copy_location(ast.Continue(), node)]
    if isinstance(rest, ast.For):
        rest.iter = ast.copy_location(ast.Name(ARGUMENT, ast.Load()), node)
    return Plain(scope, rest)
