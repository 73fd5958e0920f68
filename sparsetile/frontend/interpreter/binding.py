"""Turn the value of an expression into one that a variable, or any other object, can hold."""

from typing import Any

import numpy as np

from sparsetile.frontend.interpreter import terms
from sparsetile.frontend.interpreter.terms import Term
from sparsetile.kernels.ir.refusals import NotTileable, OutOfDate
from sparsetile.runtime.arrays import Vector
from sparsetile.runtime.session import Session
from sparsetile.runtime.speculation import Pending, attempted


class Unbindable:
    """A value that only lasts for its statement."""

    refusal = "it makes a new matrix or iterator"

    def as_object(self, session: Session) -> Any:
        """What plain Python would have, where that costs next to nothing."""
        raise NotTileable(self.refusal)


def bindable(session: Session, value: Any) -> Any:
    """The value as a variable can hold it."""
    if type(value) is Term:
        if value.viewed is not None:
            base, view = value.viewed
            return attempted(view, exposed(session, base))
        session.temporaries.append(vector := Vector(terms.value_of(session, value)))
        return vector
    if isinstance(value, Unbindable):
        return value.as_object(session)
    return value


def exposed(session: Session, value: Any) -> Any:
    """The value as a tuple, a list or a view can hold it. It may still be pending."""
    value = bindable(session, value)
    return session.memory.expose(value) if type(value) is Vector else value


def actual(session: Session, value: Any) -> Any:
    """The object that plain Python would have, although an array may not be filled yet."""
    return session.force(exposed(session, value))


def current(session: Session, value: Any) -> np.ndarray:
    """An array that does not depend on the queue, such as `~mask`. It stays until the next sync."""
    if type(value) is np.ndarray:
        return session.memory.watch(value)
    term = terms.term_of(session, value)
    hosts = [getattr(operand, "host", session.force(operand)) for operand in term.operands]
    is_fixed = all(type(host) is np.ndarray or np.isscalar(host) for host in hosts)
    if not (is_fixed and session.has_all_rows):
        raise OutOfDate("it takes indices or coefficients from an array that the tiles compute")
    arrays = [session.memory.watch(host) for host in hosts if type(host) is np.ndarray]
    key = term.form, *(id(host) if type(host) is np.ndarray else repr(host) for host in hosts)
    made = session.operands.made(key, lambda: (terms.computed(term, hosts), arrays))
    return made[0]  # the arrays are kept, so that their identities stay theirs


def is_deferred(value: Any) -> bool:
    """Whether it stands for a value that plain Python would have."""
    return type(value) in (Vector, Term, Pending) or isinstance(value, Unbindable)
