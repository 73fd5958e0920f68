"""Interpret the control flow of a region: its outer loops, branches and convergence tests."""

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetile.frontend import assignments
from sparsetile.frontend.expressions import evaluator, iterations_of, truth
from sparsetile.frontend.frame import BREAK, CONTINUE, Frame, Outcome, Plain, Scope, attempt
from sparsetile.frontend.loop_kinds import may_run_over_elements
from sparsetile.frontend.loop_sites import LoopSite
from sparsetile.frontend.source import contains, multiplies_matrices, names_in
from sparsetile.runtime.session import Pending, contents
from sparsetile.runtime.signals import Rollback

Action = Callable[[Frame], Outcome]

_DRY_ITERATIONS = 64
_DRY_LAUNCHES = 6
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


def block(scope: Scope, body: list[ast.stmt], loop: _Loop | None) -> Action:
    actions = [_statement(scope, node, loop) for node in body]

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
            return lambda frame: plain(frame, None)
        case ast.Assert(test):
            failed = ast.copy_location(ast.Assert(ast.Constant(False), node.msg), node)
            negated = ast.copy_location(ast.UnaryOp(ast.Not(), test), test)
            return _branch(
                scope, ast.copy_location(ast.If(negated, [failed], []), node), loop, True
            )
        case ast.If():
            return _branch(scope, node, loop, False)
        case ast.For() | ast.While():
            return _loop(scope, node, loop)
    fast, where = assignments.action(scope, node), scope.source.place(node)

    def run(frame: Frame) -> Outcome:
        frame.session.where = where
        return attempt(frame, fast, plain)

    return run


def _test(scope: Scope, node: ast.expr, exit_: _Exit | None) -> Callable[[Frame], bool]:
    """A test that would leave the loop counts as false for as long as it is pending."""
    fast, plain, where = truth(scope, node), Plain(scope, node), scope.source.place(node)
    if exit_ is not None:
        exit_.loop.has_exits = True

    def test(frame: Frame) -> bool:
        session = frame.session
        session.where = where
        value = attempt(frame, fast, plain)
        if type(value) is Pending and not value.known and exit_ is not None:
            session.temporaries.clear()
            session.assume_false(value, exit_)
            scope.note(frame, node, "the tiles run ahead of this test, and come back if it holds")
            return False
        return bool(session.force(value))

    return test


def _branch(scope: Scope, node: ast.If, loop: _Loop | None, asserts: bool) -> Action:
    if asserts:
        plain = Plain(scope, node.body[0])
        body: Action = lambda frame: None if frame.session.dry else plain(frame, None)  # noqa: E731
    else:
        body = block(scope, node.body, loop)
    otherwise = block(scope, node.orelse, loop)
    leaves = asserts or isinstance(node.body[-1], ast.Break | ast.Return | ast.Raise)
    leaves = leaves and not any(contains(statement, ast.Continue) for statement in node.body)
    if asserts and not __debug__:
        return otherwise
    if leaves and loop is not None:
        # Its own tests are settled at once, for the loop is over when it runs.
        leaving = body if asserts else block(scope, node.body, None)
        test = _test(scope, node.test, _Exit(loop, leaving))
    else:
        test = _test(scope, node.test, None)
    return lambda frame: (body if test(frame) else otherwise)(frame)


def _loop(scope: Scope, node: ast.For | ast.While, outer: _Loop | None) -> Action:
    loop, plain = _Loop(), Plain(scope, node)
    body, otherwise = block(scope, node.body, loop), block(scope, node.orelse, outer)
    rounds = _for(scope, node) if isinstance(node, ast.For) else _while(scope, node, loop)
    site = (
        LoopSite(scope, node) if isinstance(node, ast.For) and may_run_over_elements(node) else None
    )
    has_work = multiplies_matrices(node) or any(contains(s, ast.For, ast.While) for s in node.body)
    mentioned = [scope.cell_of[name] for name in names_in(node) if name in scope.cell_of]

    def iterate(frame: Frame) -> Outcome:
        session, outcome = frame.session, None
        launches = session.engine.launches
        for count, _ in enumerate(rounds(frame), 1):
            outcome = body(frame)
            if outcome is not None and outcome is not CONTINUE:
                break
            outcome = None
            if session.end_iteration() or (
                session.dry
                and (count >= _DRY_ITERATIONS or session.engine.launches > launches + _DRY_LAUNCHES)
            ):
                break
        if loop.has_exits:
            session.settle_guards()
        return outcome

    def run(frame: Frame) -> Outcome:
        reason = "it has no matrix product and no loop over elements"
        if site is not None:
            if (refusal := site.run(frame)) is None:
                return None
            reason = refusal.reason
            if refusal.is_over_elements:
                return plain(frame, reason)
        if not (has_work or outer or any(sp.issparse(contents(frame.cells[c])) for c in mentioned)):
            return plain(frame, reason)
        taken = None
        try:
            outcome = iterate(frame)
        except Rollback as rollback:
            if rollback.test.loop is not loop:
                raise
            taken = rollback.test
        if taken is not None:
            outcome = taken.action(frame)
        if outcome is None:
            return otherwise(frame)
        return None if outcome is BREAK else outcome

    return run


def _while(scope: Scope, node: ast.While, loop: _Loop) -> Callable[[Frame], Iterator[None]]:
    negated = ast.copy_location(ast.UnaryOp(ast.Not(), node.test), node.test)
    is_over = _test(scope, negated, _Exit(loop, lambda frame: None))

    def rounds(frame: Frame) -> Iterator[None]:
        while not is_over(frame):
            yield

    return rounds


def _for(scope: Scope, node: ast.For) -> Callable[[Frame], Iterator[None]]:
    fast, plain = evaluator(scope, node.iter), Plain(scope, node.iter)
    bind = assignments.binder(scope, node.target)

    def rounds(frame: Frame) -> Iterator[None]:
        session = frame.session
        source = attempt(frame, lambda f: assignments.bindable(f, fast(f), iterated=True), plain)
        known = iterations_of(frame, source)
        items = iter(known.items) if known else None
        while True:
            if known is None:
                scope.note(
                    frame, node, "ends the tiles each time round: its iterator is Python code"
                )
                frame.sync()
                with session.interrupts.allowed():
                    items = items or iter(source)
                    value = next(items, _END)
            else:
                for each in known.sources:
                    _await(frame, each)
                value = next(items, _END)  # type: ignore[arg-type]
            if value is _END:
                return
            bind(frame, value)
            yield

    return rounds


def _await(frame: Frame, source: Any) -> None:
    session = frame.session
    session.await_effects(source)
    if type(source) is np.ndarray and source.ndim == 1 and session.operands.is_behind(source):
        frame.sync()
