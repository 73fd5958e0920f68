"""Programs in the syntax of Python 3.12. They share their array statements, to compile little."""

import numpy as np

type Vector = np.ndarray


def times[V: np.ndarray](A, x: V) -> V:
    return A @ x


def power[V: (np.ndarray, list), *Rest, **Options](A, x: V, count=3) -> V:
    for _ in range(count):
        product: V = A @ x
        x = product
    return x


def half[T](value: T) -> T:
    result: T = value / 2
    return result


class Power[V]:
    type Result = tuple[V, str]

    def __init__(self, A):
        self.__matrix = A

    def once[W](self, x: W) -> W:
        return self.__matrix @ x

    def names[W](self, x: V, count: W) -> Result:
        for _ in range(count):
            x = self.once(x)
        return x, V.__name__ + W.__name__


class Squared[V](Power[V]):
    def once[W](self, x: W) -> W:
        return super().once(super().once(x))

    def with_private_definitions(self, x):
        def __same[__T](value: __T):  # noqa: UP049
            return value, __T.__bound__

        class Named(Power):
            def __init__(other):
                super().__init__(2)

        for _ in range(2):
            x = self.once(x)
        return __same(x), vars(Named())


def a_type_parameter_as_a_value[T: float](A, x, log):
    for _ in range(3):
        x = A @ x
        log.append(T.__name__)
    return x, T.__bound__ is float


def generic_callees(A, x):
    x = power(A, x)
    for _ in range(2):
        x = power(A, times(A, x), 2)
    return x


def generic_methods(A, x):
    return Squared[Vector](A).names(x, 3)


def definitions_in_a_method(A, x):
    x = Squared(A).with_private_definitions(x)[0][0]
    for _ in range(2):
        x = A @ x
    return Squared(A).with_private_definitions(A @ x)


def generic_definitions_inside(A, x):
    def apply[V](x: V) -> V:
        return A @ x

    class Box[V]:
        item: V

    for _ in range(3):
        x = apply(x)
    return x, apply.__qualname__, Box.__qualname__, repr(apply.__type_params__)


def a_generic_helper_of_an_explicit_loop(indptr, indices, x, y):
    for i in range(len(y)):
        for k in range(indptr[i], indptr[i + 1]):
            y[i] += half(x[indices[k]])


def aliases_are_lazy(A, x):
    type Shape = (len(x), count)
    type Pair[T] = tuple[T, T]
    for step in range(3):
        x: Vector = A @ x
        count = step + 1
    return x, Shape.__value__, str(Pair[int])


def with_an_alias(A, x):
    type Result = np.ndarray
    for _ in range(2):
        x: Result = A @ x
    return x, Result.__name__


def an_alias_in_a_callee(A, x):
    x, first = with_an_alias(A, x)
    for _ in range(2):
        x, second = with_an_alias(A, x)
    return x, first, second


def an_alias_in_the_loop(A, x, log):
    for step in range(3):
        x = A @ x
        type Step = step
        log.append(Step.__value__)
    return x, Step.__name__


def an_alias_of_a_temporary(indptr, indices, x, y):
    type Last = total
    for i in range(len(y)):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            total += x[indices[k]]
        y[i] = total
    return Last.__value__


# fmt: off
def label(step, names):
    return f"{names["step"]}{"\t".join([f"{step:{"0"}>{3}}"] * 2)} {step
+ 1  # at the margin
    }"


def formatted_strings(A, x, log):
    names = {"step": "no. "}
    for step in range(3):
        x = A @ x
        log.append(f"{names["step"]}{step:{"0"}>{2}}{f"{f"{step!r}"}"}{step = }")
        log.append(label(step, names) + f"{'\n'.join(n for n in names)}{
step
        :>4}")
    return x
# fmt: on


TILED = [
    a_type_parameter_as_a_value,
    generic_callees,
    generic_methods,
    generic_definitions_inside,
    a_generic_helper_of_an_explicit_loop,
    aliases_are_lazy,
    power,
]
WITH_PLAIN_PYTHON = [
    definitions_in_a_method,
    an_alias_in_a_callee,
    an_alias_in_the_loop,
    formatted_strings,
]
