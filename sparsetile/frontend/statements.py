"""Interpret the control flow of a region: its outer loops, branches and convergence tests."""

import ast
import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.frontend import arrays, assignments, lookups
from sparsetile.frontend.expressions import evaluator, truth
from sparsetile.frontend.frame import BREAK, CONTINUE, Frame, Outcome, Scope
from sparsetile.frontend.iterators import iterations_of
from sparsetile.frontend.loops.site import site_of
from sparsetile.frontend.plain import ARGUMENT, Plain, attempt
from sparsetile.frontend.source import contains, may_multiply, multiplies_matrices, names_in
from sparsetile.runtime.session import Pending, contents
from sparsetile.runtime.signals import Rollback

Action = Callable[[Frame], Outcome]

_DRY_ITERATIONS = 64
_DRY_LAUNCHES = 6
# A loop that queues nothing for so many iterations is left to Python, which is faster at it.
_IDLE_ITERATIONS = 48
_TRIAL_ITERATIONS = 2
_TOO_SMALL = "its arrays are so small that NumPy is faster, and the executor is 'auto'"
_END = object()


@dataclass(eq=False)
class _Loop:
    has_exits: bool = False
    """Whether it has tests that it may run ahead of."""


@dataclass(frozen=True, eq=False)
class _Exit:
    """A test that leaves a loop, and what happens then."""

    loop: _Loop
    action: Action
    resumes: bool = False
    """Whether the action is just the rest of an iteration, after which the loop goes on."""


def block(scope: Scope, body: list[ast.stmt], loop: _Loop | None) -> Action:
    return _in_turn([_statement(scope, node, loop) for node in body])


def _in_turn(actions: list[Action]) -> Action:
    def run(frame: Frame) -> Outcome:
        for action in actions:
            if (outcome := action(frame)) is not None:
                return outcome
        return None

    return actions[0] if len(actions) == 1 else run


def _statement(scope: Scope, node: ast.stmt, loop: _Loop | None) -> Action:
    plain = Plain(scope, node)
    match node:
        case ast.Pass() | ast.Global() | ast.Nonlocal() | ast.Expr(ast.Constant()):
            return lambda frame: None
        case ast.Break():
            return lambda frame: BREAK
        case ast.Continue():
            return lambda frame: CONTINUE
        case ast.Return() | ast.Raise():
            reason = "its product is in a `return`" if multiplies_matrices(node) else None
            return lambda frame: plain(frame, reason)
        case ast.Assert():
            return _assertion(scope, node, loop) if __debug__ else lambda frame: None
        case ast.Assign([_, _, *_] as targets, ast.Constant() | ast.Name() as value):
            singles: list[ast.stmt] = [ast.Assign([target], value) for target in targets]
            return block(scope, [ast.copy_location(single, node) for single in singles], loop)
        case ast.If():
            return _branch(scope, node, loop)
        case ast.For() | ast.While():
            return _loop(scope, node, loop)
    fast, where = assignments.action(scope, node), scope.source.place(node)

    def run(frame: Frame) -> Outcome:
        frame.session.where = where
        return attempt(frame, fast, plain)

    return run


def _test(scope: Scope, node: ast.expr, exit_: _Exit | None) -> Callable[[Frame], bool]:
    """A test that would leave the loop counts as false for as long as it is pending."""
    before, node = _without_walrus(scope, node)
    fast, plain, where = truth(scope, node), Plain(scope, node), scope.source.place(node)
    if exit_ is not None:
        exit_.loop.has_exits = True

    def test(frame: Frame) -> bool:
        session = frame.session
        if before is not None:
            before(frame)
        session.where = where
        value = attempt(frame, fast, plain)
        if type(value) is Pending and not value.known and exit_ is not None:
            session.temporaries.clear()
            session.assume_false(value, exit_)
            scope.note(frame, node, "the tiles run ahead of this test, and come back if it holds")
            return False
        return bool(session.force(value))

    return test


def _without_walrus(scope: Scope, test: ast.expr) -> tuple[Action | None, ast.expr]:
    """Split `(norm := ...) < tol` into an assignment and a test."""
    holder = parent = ast.Expr(copy.deepcopy(test))
    field = "value"
    while isinstance(node := getattr(parent, field), ast.Compare | ast.UnaryOp):
        parent, field = node, "left" if isinstance(node, ast.Compare) else "operand"  # type: ignore[assignment]
    if not isinstance(node, ast.NamedExpr):
        return None, test
    setattr(parent, field, ast.copy_location(ast.Name(node.target.id, ast.Load()), node))
    assignment = ast.copy_location(ast.Assign([node.target], node.value), node)
    return _statement(scope, assignment, None), holder.value


def _negated(test: ast.expr) -> ast.expr:
    return ast.copy_location(ast.UnaryOp(ast.Not(), test), test)


def _assertion(scope: Scope, node: ast.Assert, loop: _Loop | None) -> Action:
    plain = Plain(scope, ast.copy_location(ast.Assert(ast.Constant(False), node.msg), node))

    def fail(frame: Frame) -> Outcome:
        return None if frame.session.dry else plain(frame, None)

    has_failed = _test(scope, _negated(node.test), _Exit(loop, fail) if loop else None)
    return lambda frame: fail(frame) if has_failed(frame) else None


def _leaves(body: list[ast.stmt]) -> bool:
    ends_so = bool(body) and isinstance(body[-1], ast.Break | ast.Return | ast.Raise)
    return ends_so and not any(contains(statement, ast.Continue) for statement in body)


def _branch(scope: Scope, node: ast.If, loop: _Loop | None, exit_: _Exit | None = None) -> Action:
    condition, first, second = node.test, node.body, node.orelse
    if exit_ is None and _leaves(second) and not _leaves(first):
        condition, first, second = _negated(condition), second, first
    body, otherwise = block(scope, first, loop), block(scope, second, loop)
    if loop is not None and _leaves(first):
        # Its own tests are settled at once, for the loop is over when it runs.
        exit_ = _Exit(loop, block(scope, first, None))
    test = _test(scope, condition, exit_)
    return lambda frame: (body if test(frame) else otherwise)(frame)


def _body(scope: Scope, node: ast.For | ast.While, loop: _Loop) -> Action:
    """In a `while` loop, a branch that sets the flag of its test is an exit too."""
    flags = names_in(node.test) if isinstance(node, ast.While) else set()
    actions = []
    for at, statement in enumerate(node.body, 1):
        if isinstance(statement, ast.If) and any(_sets(s, flags) for s in statement.body):
            rest = block(scope, statement.body + node.body[at:], None)
            actions.append(_branch(scope, statement, loop, _Exit(loop, rest, resumes=True)))
        else:
            actions.append(_statement(scope, statement, loop))
    return _in_turn(actions)


def _sets(statement: ast.stmt, flags: set[str]) -> bool:
    match statement:
        case ast.Assign([ast.Name(name)], ast.Constant()):
            return name in flags
    return False


def _mentions_chain(frame: Frame, cells: list[int]) -> bool:
    values = [contents(frame.cells[cell]) for cell in cells]
    return any(map(sp.issparse, values)) or arrays.is_queued(frame.session, values)


def _remainder(scope: Scope, node: ast.For | ast.While) -> Plain:
    """The loop's remaining iterations. The outcome is `CONTINUE` if none of them leaves it."""
    rest = copy.copy(node)
    rest.orelse = [ast.copy_location(ast.Continue(), node)]
    if isinstance(rest, ast.For):
        rest.iter = ast.copy_location(ast.Name(ARGUMENT, ast.Load()), node)
    return Plain(scope, rest)


def _loop(scope: Scope, node: ast.For | ast.While, outer: _Loop | None) -> Action:
    loop, plain, remainder = _Loop(), Plain(scope, node), _remainder(scope, node)
    body, otherwise = _body(scope, node, loop), block(scope, node.orelse, outer)
    rounds = _for(scope, node) if isinstance(node, ast.For) else _while(scope, node, loop)
    site = site_of(scope, node)
    has_work = may_multiply(node) or any(contains(s, ast.For, ast.While) for s in node.body)
    mentioned = [scope.cell_of[name] for name in names_in(node) if name in scope.cell_of]

    def iterate(frame: Frame, reason: str) -> Outcome:
        session, outcome = frame.session, None
        launches, emitted = session.engine.launches, session.emitted
        for count, items in enumerate(rounds(frame), 1):
            outcome = body(frame)
            if outcome is not None and outcome is not CONTINUE:
                break
            outcome = None
            is_idle = count % _IDLE_ITERATIONS == 0 and session.emitted == emitted
            is_small = count == _TRIAL_ITERATIONS and not outer and session.is_slower_than_numpy()
            if is_small and session.dry:  # a plan still needs its snapshot, in case A changes
                scope.note(frame, node, f"runs untiled, as plain Python: {_TOO_SMALL}")
            elif is_idle or is_small:
                outcome = remainder(frame, _TOO_SMALL if is_small else reason, items)
                return None if session.dry or outcome == CONTINUE else outcome or BREAK
            if count % _IDLE_ITERATIONS == 0:
                emitted = session.emitted
            if session.end_iteration() or (
                session.dry
                and (count >= _DRY_ITERATIONS or session.engine.launches > launches + _DRY_LAUNCHES)
            ):
                break
        if loop.has_exits:
            session.settle_guards()
        return outcome

    def iterate_to_exit(frame: Frame, reason: str) -> Outcome:
        while True:
            try:
                return iterate(frame, reason)
            except Rollback as rollback:
                if rollback.test.loop is not loop:
                    raise
                taken = rollback.test
            frame.stored.clear()
            outcome = taken.action(frame)
            if not taken.resumes or outcome not in (None, CONTINUE):
                return outcome

    def run(frame: Frame) -> Outcome:
        reason = "it has no product with a sparse matrix, and no loop over elements"
        refusal = None
        if site is not None:
            if (refusal := site.run(frame)) is None:
                return None
            reason = refusal.reason or reason
            if refusal.is_over_elements:
                return plain(frame, reason)
        if not (has_work or outer or _mentions_chain(frame, mentioned)):
            return plain(frame, reason)
        notes = len(log.notes) if (log := frame.session.context.log) else 0
        emitted, iteration = frame.session.emitted, frame.session.iteration
        outcome = iterate_to_exit(frame, reason)
        is_idle = frame.session.emitted == emitted and frame.session.iteration > iteration
        is_explained = log is None or len(log.notes) > notes
        if is_idle and ((refusal and refusal.reason) or not (outer or is_explained)):
            scope.note(frame, node, f"runs untiled, as plain Python: {reason}")
        if outcome is None:
            return otherwise(frame)
        return None if outcome is BREAK else outcome

    return run


def _while(scope: Scope, node: ast.While, loop: _Loop) -> Callable[[Frame], Iterator[Any]]:
    is_over = _test(scope, _negated(node.test), _Exit(loop, lambda frame: None))

    def rounds(frame: Frame) -> Iterator[None]:
        while not is_over(frame):
            yield

    return rounds


def _for(scope: Scope, node: ast.For) -> Callable[[Frame], Iterator[Any]]:
    """Each round binds the loop's variables, and gives the iterator of the rounds to come."""
    fast, plain = evaluator(scope, node.iter), Plain(scope, node.iter)
    bind = assignments.binder(scope, node.target)
    remark = "ends a tiled stretch each time round: its iterator is Python code"

    def rounds(frame: Frame) -> Iterator[Any]:
        session = frame.session
        source = attempt(frame, lambda f: assignments.bindable(f, fast(f), iterated=True), plain)
        known = iterations_of(frame, source)
        if known is None:
            scope.note(frame, node, remark)
            frame.sync()
        items = iter(known.items if known else source)
        while True:
            if known is None:
                frame.sync()
                with session.interrupts.allowed():
                    value = next(items, _END)
            else:
                for each in known.sources:
                    _await(frame, each)
                value = next(items, _END)
            if value is _END:
                return
            bind(frame, value)
            yield items

    return rounds


def _await(frame: Frame, source: Any) -> None:
    lookups.await_growth(frame, source)
    if type(source) is np.ndarray and source.ndim == 1 and frame.session.operands.is_behind(source):
        frame.sync()
