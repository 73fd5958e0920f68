"""Where a pyamg solve begins and ends, so that its smoothers look for changes only once in it."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
Answers = dict[Callable[[], Any], Any]

# None wherever the user's code may run, and change a matrix.
_answers: ContextVar[Answers | None] = ContextVar("answers", default=None)
_LEAVE_MATRICES_ALONE = "pyamg", "scipy", "sparsetile"


def once_a_solve(question: Callable[[], T]) -> T:
    """The answer from earlier in this solve, if there is one. Outside a solve it always asks."""
    answers = _answers.get()
    if answers is None:
        return question()
    if question not in answers:
        answers[question] = question()
    return answers[question]


def mark_solves(ml: Any) -> None:
    """A subclass does it. A wrapper among the attributes would stay bound to `ml` in its copies."""
    if hasattr(type(ml), "solve") and not hasattr(ml, "_unmarked_class"):
        ml.__class__ = _marked_class(type(ml))  # type: ignore[arg-type]


@functools.cache
def _marked_class(base: Any) -> Any:
    signature = inspect.signature(base.solve)

    class Marked(base):
        __slots__ = ()
        _unmarked_class = base

        @functools.wraps(base.solve)
        def solve(self, *args: Any, **keywords: Any) -> Any:
            call = signature.bind(self, *args, **keywords)
            given = call.kwargs | call.arguments
            sides = "presmoother", "postsmoother"
            smoothers = [getattr(level, side, None) for level in self.levels for side in sides]
            if any(map(_is_users, (base.solve, given.get("accel"), *smoothers))):
                with _answering(None):
                    return base.solve(self, *args, **keywords)
            if given.get("callback") is not None:
                call.arguments["callback"] = _answering(None)(given["callback"])
            outer = _answers.get()  # a Krylov method's preconditioner is a solve within a solve
            with _answering({} if outer is None else outer):
                call.apply_defaults()
                named = {name: value for name, value in call.arguments.items() if name != "self"}
                cycles = getattr(self, "_cycles", None)
                result = cycles and cycles.solve(self, named)
                return base.solve(*call.args, **call.kwargs) if result is None else result

        def __reduce__(self) -> Any:
            return _blank, (base,), self.__getstate__()

    Marked.__name__, Marked.__qualname__ = base.__name__, base.__qualname__
    return Marked


def _blank(base: Any) -> Any:
    return object.__new__(_marked_class(base))


def _is_users(function: Any) -> bool:
    while isinstance(function, functools.partial):
        function = function.func
    # Not `__module__`, which a wrapper takes from what it wraps.
    module = getattr(function, "__globals__", {}).get("__name__", type(function).__module__)
    return callable(function) and module.partition(".")[0] not in _LEAVE_MATRICES_ALONE


@contextlib.contextmanager
def _answering(answers: Answers | None) -> Iterator[None]:
    outer, token = _answers.get(), _answers.set(answers)
    try:
        yield
    finally:
        _answers.reset(token)
        if outer and answers is None:
            outer.clear()
