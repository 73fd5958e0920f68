"""Evaluate what an explicit loop takes in, and what the functions that it calls take in.

A helper's globals, closure, attributes and defaults join the loop's own operands. So they are read
anew each time that the loop is queued, and a new number compiles nothing. So does all that it reads
from an object that it is passed: to the helper, such a parameter is one more name from outside.
"""

import ast
import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numba.extending import is_jitted

from sparsetile.frontend.interpreter import arrays, callees, lookups
from sparsetile.frontend.interpreter.expressions import Evaluator, evaluator
from sparsetile.frontend.interpreter.frame import Frame, Scope
from sparsetile.frontend.loops.headers import with_private_generators
from sparsetile.frontend.loops.hoisting import Hoister, Member, Passed, Unpacked, Updated
from sparsetile.frontend.source import names_in, root_of
from sparsetile.kernels.ir.refusals import NeedsPython, NotTileable, OutOfDate
from sparsetile.runtime.inert import is_plain_method, is_stored_attribute

_MOST_HELPERS = 256
_OPAQUE = object()
"""Stands for an object that the kernel does not depend on."""
_VALUES = {*arrays.SCALARS, *arrays.ARRAYS, type(None)}


class Unavailable(NamedTuple):
    """Stands for an operand that could not be evaluated. That only matters if it is used."""

    reason: str
    needs_python: bool


@dataclass(frozen=True, eq=False)
class HelperForm:
    callee: callees.Callee
    body: list[ast.stmt]
    inputs: "Inputs"
    roots: list[str]
    captured: frozenset[str]
    """The variables of the loop that it closes over."""
    objects: frozenset[str]
    """The parameters that stand for objects from outside the loop, such as a matrix or `self`."""


class Helper(NamedTuple):
    form: HelperForm
    first: int
    """The number of its first operand. Its defaults follow its operands."""
    defaults: tuple[str, ...]
    is_method: bool


class Inputs(NamedTuple):
    """How to evaluate the operands of a loop or of a helper."""

    operands: list[Evaluator]
    calls: dict[int, Passed]


def inputs_of(scope: Scope, hoister: Hoister) -> Inputs:
    def evaluator_of(number: int, node: ast.expr) -> Evaluator:
        if isinstance(node, Unpacked):
            return functools.partial(_unpacked, node, evaluator(scope, node.value))
        if isinstance(node, Updated):
            return functools.partial(_updated, node, evaluator(scope, node.value))
        if isinstance(node, ast.Attribute) and number in hoister.calls:
            return functools.partial(_method, node, evaluator(scope, node.value))
        return evaluator(scope, node)

    return Inputs([evaluator_of(*each) for each in enumerate(hoister.operands)], hoister.calls)


def _method(node: ast.Attribute, base: Evaluator, frame: Frame) -> Any:
    holder = base(frame)
    if is_plain_method(holder, node.attr) and _is_users(type(holder), node.attr):
        return frame.memory.attribute(holder, node.attr)
    is_stored = type(holder) is ModuleType or is_stored_attribute(holder, node.attr)
    if isinstance(node, Member) and not is_stored:
        return _OPAQUE  # it may be a method of arrays
    return lookups.attribute(frame, holder, node.attr)


def _updated(node: Updated, base: Evaluator, frame: Frame) -> Any:
    array = lookups.attribute(frame, holder := base(frame), node.attr)
    is_plain = type(holder).__setattr__ is object.__setattr__ or type(holder) is SimpleNamespace
    if type(array) not in arrays.ARRAYS or not is_plain or isinstance(holder, tuple | np.ndarray):
        raise NotTileable("it assigns to an attribute")
    return array


def _unpacked(node: Unpacked, base: Evaluator, frame: Frame) -> Any:
    items = base(frame)
    if type(items) not in (tuple, list, np.ndarray) or lookups.length(frame, items) != node.count:
        raise NeedsPython(f"it unpacks something other than {node.count} items of a tuple")
    return lookups.item(frame, items, ast.literal_eval(node.slice))


def _is_users(kind: type, method: str) -> bool:
    return callees.is_of_the_user(getattr(kind, method))


def evaluated(
    frame: Frame, inputs: Inputs, loop_cells: Mapping[int, str]
) -> tuple[list[Any], list[str]]:
    """The values of all operands, and the names that the helpers' ones start from.

    `loop_cells` has the name of each cell that the loop assigns to, by its identity.
    """
    found = _Evaluation(frame, loop_cells)
    found.add(inputs)
    for number, passed in found.calls:  # it grows on the way
        found.values[number] = found.callee(found.values[number], passed)
    return found.values, found.roots


class _Evaluation:
    def __init__(self, frame: Frame, loop_cells: Mapping[int, str]) -> None:
        self.frame, self.loop_cells = frame, loop_cells
        self.values: list[Any] = []
        self.roots: list[str] = []
        self.calls: list[tuple[int, dict[int | str, Any]]] = []
        """The operands that are called, each with its arguments: an object, or else None."""
        self.helpers: dict[Hashable, Helper | Unavailable] = {}

    def add(self, inputs: Inputs) -> None:
        values = [_value(self.frame, operand) for operand in inputs.operands]
        for number, passed in inputs.calls.items():
            objects = {place: None if k is None else values[k] for place, k in passed.items()}
            objects = {place: v if _is_object(v) else None for place, v in objects.items()}
            self.calls.append((len(self.values) + number, objects))
        self.values += (v if k in inputs.calls else _uncalled(v) for k, v in enumerate(values))

    def callee(self, value: Any, objects: dict[int | str, Any]) -> Any:
        """A `Helper`, if the value is Python code of the user's."""
        if not callable(value) or is_jitted(value):
            return value
        function: Any = value
        if isinstance(getattr(type(value), "py_func", None), property):  # a decorated function
            function = value.py_func
        elif is_plain_method(value, "__call__") and _is_users(type(value), "__call__"):
            function = self.frame.memory.attribute(value, "__call__")
        if is_method := type(function) is MethodType:
            moved = {k + 1 if isinstance(k, int) else k: v for k, v in objects.items()}
            function, objects = function.__func__, {0: function.__self__, **moved}
        if not callees.is_of_the_user(function):
            return value
        key = function, is_method, *((place, id(each)) for place, each in objects.items())
        if key not in self.helpers:
            try:
                self.helpers[key] = self._helper(function, objects, is_method)
            except OutOfDate:
                raise
            except NotTileable as refusal:
                self.helpers[key] = Unavailable(str(refusal), False)
        return self.helpers[key]

    def _helper(
        self, function: FunctionType, objects: dict[int | str, Any], is_method: bool
    ) -> Helper:
        if len(self.helpers) > _MOST_HELPERS:
            raise NotTileable("it calls too many functions")
        callee = callees.current_callee(self.frame, function)
        defaults = callees.defaults_of(self.frame, function)
        names: dict[int | str, str] = dict(enumerate(callee.signature.parameters))
        given = defaults | {names.get(place, str(place)): v for place, v in objects.items()}
        given = {name: value for name, value in given.items() if _is_object(value)}
        cells = function.__closure__ or ()
        captured = frozenset(filter(None, (self.loop_cells.get(id(cell)) for cell in cells)))
        if (key := (captured, frozenset(given))) not in callee.derived:
            callee.derived[key] = _form(callee, *key)
        form = callee.derived[key]
        helper = Helper(form, len(self.values), tuple(defaults), is_method)
        with callees.inside(self.frame, function, given):
            self.add(form.inputs)
        self.values += map(_uncalled, defaults.values())
        self.roots += *form.roots, *defaults
        return helper


def _uncalled(value: Any) -> Any:
    """A function that is only passed on must not stay alive in the key of a kernel."""
    return _OPAQUE if callable(value) and not isinstance(value, type) else value


def _is_object(value: Any) -> bool:
    """Whether a variable of a kernel cannot hold it."""
    return type(value) not in _VALUES and type(value) is not Unavailable


def _value(frame: Frame, operand: Evaluator) -> Any:
    try:
        return operand(frame)
    except OutOfDate:
        raise
    except NotTileable as refusal:
        return Unavailable(str(refusal), isinstance(refusal, NeedsPython))


def _form(callee: callees.Callee, captured: frozenset[str], objects: frozenset[str]) -> HelperForm:
    body = with_private_generators(callee.scope.source.tree.body)
    stored, parameters = names_in(*body, context=ast.Store), callee.signature.parameters.keys()
    objects = objects - stored
    hoister = Hoister(body, stored | (parameters - objects) | captured, objects)
    roots = [*map(root_of, hoister.operands)]
    return HelperForm(
        callee, hoister.body, inputs_of(callee.scope, hoister), roots, captured, objects
    )
