"""The source of each scalar operation. Its operands are given as source too.

A value of a union is a tuple: the tag of its type, then a field for each way to store a type.
"""

import itertools

import numpy as np

from sparsetile.kernels import ir
from sparsetile.kernels.ir import ranges
from sparsetile.kernels.ir.scalar_types import (
    COMPARISONS,
    TAGS,
    alternatives,
    dtype_of,
    is_union,
    kinds,
    stored,
)

_OPERATORS = {
    **{"add": "+", "subtract": "-", "multiply": "*", "divide": "/"},
    **{"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="},
    **{"equal": "==", "not_equal": "!="},
}
_FORMS = {
    "whole_power": "({0}) ** {1}",
    "real": "{0}.real",
    "imag": "{0}.imag",
    "has_tag": "({0}[0] == {1})",
    **{name: f"math.{name}({{0}})" for name in ("erf", "erfc", "gamma", "lgamma")},
}
# Python's parser has a limit on nesting.
_LONGEST_TEXT = 400
_OF_INTEGERS = {"floor_divide", "remainder", "fmod", "power", "left_shift", "right_shift"}
_SOUND_ON_COMPLEX = {"add", "subtract", "multiply", "divide", "negative", "positive", "conjugate"}
_SOUND_ON_COMPLEX |= {"absolute", "square", "equal", "not_equal", "isnan", "isinf", "isfinite"}
_SOUND_ON_COMPLEX |= {"logical_and", "logical_or", "logical_xor", "logical_not"}
_KEEPING_INTEGERS = {"floor", "ceil", "trunc", "conjugate"}


def typed(type_name: str, text: str) -> str:
    if is_union(type_name):
        return text
    return f"({text} != 0)" if stored(type_name) == "bool_" else f"np.{stored(type_name)}({text})"


def zero(type_name: str) -> str:
    if is_union(type_name):
        return f"(np.int64(0), {', '.join(map(zero, _fields(type_name)))})"
    return typed(type_name, "0")


def literal(type_name: str, value: bool | int | float | complex) -> str:
    def real(number: float) -> str:
        return repr(number).replace("inf", "math.inf").replace("nan", "math.nan")

    if isinstance(value, complex):
        return typed(type_name, f"complex({real(value.real)}, {real(value.imag)})")
    return typed(type_name, real(value))


def _fields(union: str) -> list[str]:
    return list(dict.fromkeys(map(stored, alternatives(union))))


def _field(text: str, union: str, type_name: str) -> str:
    return f"{text}[{1 + _fields(union).index(stored(type_name))}]"


class Operations:
    def __init__(self) -> None:
        self.may_fail = False
        self.lines: list[str] = []
        """What must run before the expression at hand."""
        self._numbers = itertools.count()

    def check(self, function: str, *texts: object) -> str:
        """A call of a function of `checks` or `arithmetic` that may note a fault."""
        self.may_fail = True
        return f"{function}(fault, {', '.join(map(str, texts))})"

    def named(self, text: str) -> str:
        """A name for a value that is used several times."""
        if text.isidentifier():
            return text
        self.lines.append(f"{(name := self.new_name())} = {text}")
        return name

    def new_name(self) -> str:
        return f"t{next(self._numbers)}"

    def applied(self, node: ir.Apply, texts: list[str]) -> str:
        text = typed(node.type, self._untyped(node, texts))
        return self.named(text) if len(text) > _LONGEST_TEXT else text

    def fitted(self, text: str, source: str, target: str) -> str:
        """A conversion to an integer type, which fails unless the whole part stays as it is."""
        low, high = ranges.of_type(target)
        if dtype_of(source).kind == "f":
            source, text = "float64", f"np.trunc(np.float64({text}))"
            ends = low, high if float(high) == high else float(np.nextafter(float(high), 0))
        else:
            ends = max(low, ranges.of_type(source)[0]), min(high, ranges.of_type(source)[1])
        return self.check("between", text, *(literal(source, end) for end in ends))

    def _untyped(self, node: ir.Apply, texts: list[str]) -> str:
        function, source = node.function, node.args[0].type
        if function in ("cast", "narrow"):
            return self._converted(texts[0], source, node.type, function == "narrow")
        if function == "fit":
            return self.fitted(texts[0], source, node.type)
        if function in ("max", "min"):
            a, b = map(self.named, texts)
            return f"({b} if {b} {'>' if function == 'max' else '<'} {a} else {a})"
        if function in ir.CHECKS:
            return self.check(function, *texts)
        if ranges.may_overflow(node):
            return self.check(f"arithmetic.exact_{function.removeprefix('whole_')}", *texts)
        if function in _FORMS:
            return _FORMS[function].format(*texts)
        if kinds(source) <= set("biu") and (text := _of_integers(node, texts)):
            return text
        if function in ("exp2", "log2") and source == "float32":
            # numba fails on a kernel that has one of these in both precisions.
            return f"np.{function}(np.float64({texts[0]}))"
        if function == "floor_divide":
            return f"arithmetic.float_floor_divide({', '.join(texts)})"
        if function in _OPERATORS and kinds(source) <= set("iuf"):
            return f"({texts[0]} {_OPERATORS[function]} {texts[1]})"
        if kinds(source) == {"c"} and function not in _SOUND_ON_COMPLEX:
            return self._on_finite_numbers(function, [*map(self.named, texts)])
        return f"np.{function}({', '.join(texts)})"

    def _on_finite_numbers(self, function: str, names: list[str]) -> str:
        """numba's complex functions treat infinities, NaN and one branch cut in their own way."""
        result = self.named(f"np.{function}({', '.join(names)})")
        tests = [f"np.isfinite({name})" for name in (*names, result)]
        tests += [f"({names[0]}.imag != 0)"] * (function == "arccosh")
        return self.check("unless", result, f"not ({' & '.join(tests)})", ir.NOT_FINITE)

    def _converted(self, text: str, source: str, target: str, is_narrowing: bool) -> str:
        if not is_union(source):
            if not is_union(target):
                return text
            fields = (text if f == stored(source) else zero(f) for f in _fields(target))
            return f"(np.int64({TAGS.index(source)}), {', '.join(fields)})"
        if not is_union(target) and (is_narrowing or len(_fields(source)) == 1):
            return _field(text, source, target if is_narrowing else _fields(source)[0])
        name = self.named(text)
        if is_union(target):
            known = _fields(source)
            fields = (_field(name, source, f) if f in known else zero(f) for f in _fields(target))
            return f"({name}[0], {', '.join(fields)})"
        *cases, last = (typed(target, _field(name, source, t)) for t in alternatives(source))
        tests = (f"{name}[0] == {TAGS.index(t)}" for t in alternatives(source))
        chain = "".join(f"{c} if {test} else " for c, test in zip(cases, tests, strict=False))
        return f"({chain}{last})"


def _of_integers(node: ir.Apply, texts: list[str]) -> str | None:
    function, stored_as = node.function, [stored(arg.type) for arg in node.args]
    if function in _KEEPING_INTEGERS:
        return texts[0]
    if function == "sign" and kinds(node.type) == {"u"}:
        return f"({texts[0]} != 0)"
    if function in COMPARISONS and set(stored_as) == {"int64", "uint64"}:
        if stored_as[0] == "int64":
            return f"(arithmetic.order_of({texts[0]}, {texts[1]}) {_OPERATORS[function]} 0)"
        return f"(0 {_OPERATORS[function]} arithmetic.order_of({texts[1]}, {texts[0]}))"
    if function in _OF_INTEGERS or (function in ("add", "subtract") and node.type == "int64"):
        sign, wide = ("signed", "int64") if kinds(node.type) == {"i"} else ("unsigned", "uint64")
        return f"arithmetic.{sign}_{function}({', '.join(typed(wide, text) for text in texts)})"
    return None
