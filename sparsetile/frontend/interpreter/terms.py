"""Array expressions: built as a statement is evaluated, and compiled once for each form."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sparsetile.kernels import ir
from sparsetile.kernels.chain import Call, Kernel, Value
from sparsetile.kernels.formats.matrices import Matrix
from sparsetile.kernels.ir import ranges
from sparsetile.kernels.ir import scalar_types as types
from sparsetile.kernels.ir.refusals import NeedsPython, NotTileable, OutOfDate
from sparsetile.runtime.arrays import Vector
from sparsetile.runtime.session import Session
from sparsetile.runtime.speculation import Pending

MOST_COLUMNS = 32
"""Of a block whose columns are treated one by one."""
_COLUMN = ir.Counter("int", 1)
_FIRST_COLUMN = ir.Constant("int", 0)
_COMBINE = {"sum": np.add, "maximum": np.maximum, "minimum": np.minimum}


@dataclass(frozen=True, eq=False)
class Form:
    """An expression without its operands. Equal forms are one object."""

    function: str
    type: str
    row: tuple[int, ...] | None
    """The shape after the first axis; None for a scalar."""
    parts: tuple["Form", ...] = ()
    number: int = 0
    """Of the column that it picks."""
    kernels: dict[str | None, Kernel] = field(default_factory=dict)


class Term(NamedTuple):
    form: Form
    size: int | None
    operands: tuple[Any, ...]
    """Scalars, values and matrices, in the order of the form's leaves."""
    viewed: tuple[Any, Callable[[np.ndarray], np.ndarray]] | None = None
    """If NumPy would give a view: the vector or array, and the function that makes the view."""

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.size is None else (self.size, *(self.form.row or ()))

    @property
    def dtype(self) -> np.dtype[Any]:
        return types.dtype_of(self.form.type)


_form = functools.cache(Form)
_SCALAR_FORMS = {kind: _form("scalar", name, None) for kind, name in types.NAME_OF_CLASS.items()}
# Terms are made for every operand in every iteration, and this is twice as fast as `Term(...)`.
_new: Callable[[tuple[Any, ...]], Term] = functools.partial(tuple.__new__, Term)


def term_of(session: Session, value: Any) -> Term:
    kind = type(value)
    if kind is Term:
        return value
    if kind is Vector or kind is np.ndarray:
        held = (value if kind is Vector else session.memory.vector(value)).value
        term = _new((_array_form(held.dtype, held.shape), held.shape[0], (held,), None))
        return term if kind is Vector else reshaped(term, value.shape)
    if kind is Pending and type(value := session.operand(value)) is Pending:
        return _new((_SCALAR_FORMS[value.kind], None, (value,), None))
    if type(value) not in _SCALAR_FORMS:
        raise NotTileable(f"it computes with a {type(value).__name__}")
    return _new((_SCALAR_FORMS[type(value)], None, (value,), None))


@functools.lru_cache(1024)
def _array_form(dtype: np.dtype[Any], shape: tuple[int, ...]) -> Form:
    if len(shape) > 2:
        raise NotTileable("an array has more than two axes")
    return _form("array", types.NAME_OF_DTYPE[dtype], shape[1:])


def combined(function: str, *terms: Term) -> Term:
    """A ufunc, or "where", of some terms."""
    size: int | None = None
    forms: tuple[Form, ...] = ()
    operands: tuple[Any, ...] = ()
    for part, length, more, _ in terms:
        if length is not None:
            if size is not None and size != length:
                raise NotTileable("it broadcasts along the first axis")
            size = length
        forms += (part,)
        operands += more
    form = _combined_form(function, *forms)
    if _SCALAR_FORMS[int] in forms:
        for term, part in zip(terms, form.parts, strict=True):
            _check_fits(term, part.type)
    return _new((form, size, operands, None))


def _check_fits(scalar: Term, type_name: str) -> None:
    """NumPy refuses some integers that the other operand's type cannot hold, and wraps others."""
    value = scalar.operands[0] if scalar.form.function == "scalar" else None
    if isinstance(value, int | np.integer) and not 0 <= value < 128:
        low, high = ranges.of_type(type_name if type_name != "bool_" else "int")
        if not low <= value <= high or (type(value) is int and abs(value) >= 2**63):
            raise NeedsPython(f"{value} does not fit {type_name}")


@functools.cache
def _combined_form(function: str, *parts: Form) -> Form:
    rows = {part.row for part in parts} - {None}
    if len(rows) > 1 and () not in rows:
        rows -= {(1,)}
    if len(rows) > 1:
        raise NotTileable("it broadcasts rows of different shapes")
    names = [part.type for part in parts]
    if function == "where":
        result = types.stored(types.promoted(*names[1:]))
        inputs = ["bool_", result, result]
    else:
        *inputs, result = types.signature(function, *names)
    return _form(function, result, next(iter(rows), None), tuple(map(_cast_form, parts, inputs)))


def _cast_form(form: Form, type_name: str) -> Form:
    if form.type == type_name:
        return form
    if types.dtype_of(form.type).kind == "c" and types.dtype_of(type_name).kind not in "cb":
        raise NotTileable("it drops an imaginary part")
    # What a NaN or a huge float becomes as an integer depends on the processor.
    is_checked = types.kinds(form.type) == {"f"} and types.is_integer(type_name)
    return _form("fit" if is_checked else "cast", type_name, form.row, (form,))


def cast(term: Term, dtype: np.dtype[Any]) -> Term:
    name = types.name_of(dtype)
    if name == term.form.type and term.viewed is None:
        return term
    _check_fits(term, name)
    return Term(_cast_form(term.form, name), term.size, term.operands)


def unary(function: str, term: Term, type_name: str, row: tuple[int, ...] | None) -> Term:
    return Term(_form(function, type_name, row, (term.form,)), term.size, term.operands)


def as_column(term: Term) -> Term:
    return unary("reshape", term, term.form.type, (1,))


def reshaped(term: Term, shape: tuple[int, ...]) -> Term:
    """Between a vector and an n x 1 column."""
    if term.form.row == shape[1:]:
        return term
    if term.form.function == "reshape" and term.form.parts[0].row == shape[1:]:
        return Term(term.form.parts[0], term.size, term.operands)
    return unary("reshape", term, term.form.type, shape[1:])


def column(block: Term, number: Any) -> Term:
    width = block.shape[1]
    if not -width <= number < width:
        raise NeedsPython("a column is out of range")
    if width == 1:
        return reshaped(block._replace(viewed=None), block.shape[:1])
    if width > MOST_COLUMNS:
        raise OutOfDate("it reads one column of a wide block that the tiles are changing")
    form = _form("column", block.form.type, (), (block.form,), int(number) % width)
    return Term(form, block.size, block.operands)


def row_of(session: Session, numbers: np.ndarray) -> Term:
    """A number for each column of a block."""
    parts = [term_of(session, number) for number in numbers]
    form = _form("row", parts[0].form.type, numbers.shape, tuple(part.form for part in parts))
    return Term(form, None, tuple(numbers))


def computed(term: Term, operands: list[Any]) -> np.ndarray:
    """By NumPy, from arrays in place of the term's values."""
    remaining = iter(operands)

    def value(form: Form) -> Any:
        if form.function in ("array", "scalar"):
            return next(remaining)
        parts, dtype = [*map(value, form.parts)], types.dtype_of(form.type)
        if form.function in ("cast", "fit"):
            return np.asarray(parts[0]).astype(dtype)
        if form.function == "reshape" and np.size(parts[0]) == term.size and form.row in ((), (1,)):
            return parts[0].reshape(-1, *form.row)
        if form.function in ("reshape", "product", "column", "row"):
            raise TypeError(f"a {form.function} is left to the tiles")
        return getattr(np, form.function)(*parts)

    return value(term.form)


def broadcast(term: Term, shape: tuple[int, ...]) -> Term:
    if term.shape == shape:
        return term
    if len(shape) > 2 or term.shape not in ((), (shape[0], 1)[: len(shape)]) or not all(shape):
        raise NotTileable(f"it broadcasts shape {term.shape} to {shape}")
    return unary("reshape", term, term.form.type, shape[1:])._replace(size=shape[0])


def product(session: Session, matrix: Matrix, term: Term) -> Term:
    if term.size != matrix.shape[1]:
        raise NotTileable("the shapes of the product do not match")
    if term.form.row == (1,):  # the formats have their best code for one axis
        return as_column(product(session, matrix, reshaped(term, term.shape[:1])))
    is_held = term.form.function == "reshape" and term.form.parts[0].function == "array"
    x = term.operands[0] if is_held and not term.form.row else value_of(session, term)
    form = _product_form(matrix.dtype, _array_form(x.dtype, term.shape))
    result = _new((form, matrix.shape[0], (matrix, x), None))
    if matrix.scatters and session.context.is_tiered:
        return term_of(session, Vector(value_of(session, result, stands_alone=True)))
    return result


@functools.cache
def _product_form(matrix_type: np.dtype[Any], x: Form) -> Form:
    result = types.promoted(types.NAME_OF_DTYPE[matrix_type], x.type)
    if result == "bool_":
        raise NotTileable("the product is of booleans")
    return _form("product", result, x.row, (x,))


def value_of(session: Session, term: Term, stands_alone: bool = False) -> Value:
    """Queue the loop that computes the term."""
    if term.form.function == "array":
        return term.operands[0]
    value = Value(term.shape, term.dtype)
    call = _call(session, term, None, value)
    call.stands_alone = stands_alone
    session.emit(call)
    session.temporaries.append(Vector(value))
    return value


def reduced(session: Session, kind: str, term: Term) -> Pending:
    call = _call(session, term, kind, None)
    session.emit(call)
    return session.total(kind, term.dtype, functools.partial(_total, kind, call))


def _total(kind: str, call: Call) -> Any:
    (partials,) = call.partials
    return _COMBINE[kind].reduce(partials, dtype=partials.dtype)


def _call(session: Session, term: Term, reduction: str | None, output: Value | None) -> Call:
    kernel = term.form.kernels.get(reduction)
    if kernel is None:
        kernel = term.form.kernels[reduction] = _Lowering().kernel(term.form, reduction)
    inputs: list[Value | None] = []
    scalars: list[Any] = []
    matrices: list[Any] = []
    for operand in term.operands:
        kind = type(operand)
        (inputs if kind is Value else matrices if kind is Matrix else scalars).append(operand)
    outputs: list[Value | None] = [None] * len(inputs)
    if output is not None:
        inputs.append(None)
        outputs.append(output)
    return Call(kernel, term.size or 0, inputs, outputs, scalars, matrices, session.where)


class _Lowering:
    def __init__(self) -> None:
        self.arrays: list[ir.Array] = []
        self.scalars: list[str] = []
        self.products: list[ir.Product] = []
        self.column: ir.Expr = _COLUMN
        self.mixes_columns = False
        self.before: list[ir.Node] = []
        """What is computed once for all the columns of a row."""

    def kernel(self, form: Form, reduction: str | None) -> Kernel:
        value = self.expr(form)
        statement: ir.Node = ir.Reduce(0, value)
        if reduction is None:
            statement = ir.Store(self.element(form), value)
        if form.row:
            statement = ir.For(1, _FIRST_COLUMN, ir.Constant("int", form.row[0]), 1, (statement,))
        reductions = (ir.Reduction(reduction, form.type),) if reduction else ()
        operands = tuple(self.arrays), tuple(self.scalars), tuple(self.products)
        loop = ir.Loop((*self.before, statement), *operands, reductions)
        return Kernel(loop, elementwise=True, may_overwrite=not self.mixes_columns)

    def element(self, form: Form) -> ir.Element:
        self.arrays.append(ir.Array(form.type, form.row or ()))
        return ir.Element(form.type, len(self.arrays) - 1, ir.OWN_INDEX, self.columns(form))

    def expr(self, form: Form) -> ir.Expr:
        if form.function == "array":
            return self.element(form)
        if form.function == "scalar":
            self.scalars.append(form.type)
            return ir.Scalar(form.type, len(self.scalars) - 1)
        if form.function == "product":
            self.products.append(ir.Product(self.element(form.parts[0]).array, form.type))
            return ir.RowSum(form.type, len(self.products) - 1, *self.columns(form))
        outer = self.column
        if form.function == "column":
            self.column, self.mixes_columns = ir.Constant("int", form.number), True
        parts, self.column = tuple(map(self.expr, form.parts)), outer
        if form.function == "row":
            return self.chosen(form.type, parts)
        if form.function == "reshape" and form.parts[0].row == () and self.mixes_columns:
            self.before.append(
                ir.Assign(local := ir.Local(form.type, f"row{len(self.before)}"), parts[0])
            )
            return local
        if form.function in ("reshape", "column"):
            return parts[0]
        return ir.Apply(form.type, form.function, parts)

    def chosen(self, type_name: str, numbers: tuple[ir.Expr, ...], first: int = 0) -> ir.Expr:
        """The number of the column at hand. LLVM unrolls the loop, and the tests go."""
        if len(numbers) == 1:
            return numbers[0]
        half = len(numbers) // 2
        test = ir.Apply("bool", "less", (self.column, ir.Constant("int", first + half)))
        low = self.chosen(type_name, numbers[:half], first)
        high = self.chosen(type_name, numbers[half:], first + half)
        return ir.Apply(type_name, "where", (test, low, high))

    def columns(self, form: Form) -> tuple[ir.Expr, ...]:
        return tuple(_FIRST_COLUMN if width == 1 else self.column for width in form.row or ())
