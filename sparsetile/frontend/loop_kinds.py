"""Tell a loop over elements from a loop over time, and find the parts of its body, by syntax."""

import ast
import copy
from collections.abc import Iterator

from sparsetile.frontend.source import contains, names_in

_RANGES = "range", "prange", "reversed"


def range_call(node: ast.expr) -> ast.Call | None:
    is_range = isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in _RANGES
    return node if is_range and isinstance(node, ast.Call) else None


def _bindings(loop: ast.For) -> Iterator[tuple[set[str], ast.expr]]:
    """The names that each statement of the body binds, and what it computes them from."""
    for node in (inner for statement in loop.body for inner in ast.walk(statement)):
        match node:
            case ast.Assign(targets, value):
                yield names_in(*targets, context=ast.Store), value
            case ast.AugAssign(target, _, value) | ast.For(target, value):
                yield names_in(target, context=ast.Store), value


def _derived(loop: ast.For, names: set[str]) -> set[str]:
    """These names, and all that the body computes from them."""
    while (
        more := {n for bound, value in _bindings(loop) if names_in(value) & names for n in bound}
        - names
    ):
        names = names | more
    return names


def _subscripts(node: ast.AST) -> list[ast.Subscript]:
    return [inner for inner in ast.walk(node) if isinstance(inner, ast.Subscript)]


def may_run_over_elements(loop: ast.For) -> bool:
    varying = _derived(loop, names_in(loop.target))
    multiplies_whole = any(
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.MatMult)
        and not names_in(node.left) & varying
        for node in ast.walk(loop)
    )
    indexes = any(names_in(node.slice) & varying for node in _subscripts(loop))
    is_counted = isinstance(loop.target, ast.Name) and range_call(loop.iter) is not None
    return is_counted and indexes and not multiplies_whole


def is_indirect(loop: ast.For) -> bool:
    """Whether it indexes by what it reads from an array, which marks a loop over a sparse structure."""
    varying = _derived(loop, names_in(loop.target))

    def looks_up(node: ast.AST) -> bool:
        return any(names_in(inner.slice) & varying for inner in _subscripts(node))

    looked_up = _derived(
        loop, {n for bound, value in _bindings(loop) if looks_up(value) for n in bound}
    )
    return any(
        looks_up(node.slice) or names_in(node.slice) & looked_up for node in _subscripts(loop)
    )


def inner_sweeps(loop: ast.For) -> list[tuple[ast.expr, bool]]:
    """Inner loops whose range is the same in every iteration, and whether they write the same places."""
    varying, found = _derived(loop, names_in(loop.target)), []
    for inner in (node for statement in loop.body for node in ast.walk(statement)):
        if isinstance(inner, ast.For) and (call := range_call(inner.iter)):
            bounds = names_in(*call.args)
            if bounds and not bounds & varying:
                stores = [s for s in _subscripts(inner) if isinstance(s.ctx, ast.Store)]
                found.append((inner.iter, any(not names_in(s) & varying for s in stores)))
    return found


def reduction_of(statement: ast.stmt) -> tuple[str, str, ast.expr] | None:
    """The name, the kind and the term, if the statement only folds a term into a name."""
    match statement:
        case ast.AugAssign(ast.Name(name), ast.Add(), term):
            return name, "sum", term
        case ast.AugAssign(ast.Name(name), ast.Sub(), term):
            return name, "sum", ast.copy_location(ast.UnaryOp(ast.USub(), term), term)
        case ast.Assign([ast.Name(name)], ast.BinOp(ast.Name(same), op, term)) if same == name:
            return reduction_of(ast.AugAssign(ast.Name(name), op, term))
        case ast.Assign([ast.Name(name)], ast.BinOp(term, ast.Add(), ast.Name(same))) if (
            same == name
        ):
            return name, "sum", term
        case ast.Assign([ast.Name(name)], ast.Call(function, [ast.Name(same), term], [])):
            kind = getattr(function, "id", None) or getattr(function, "text", None)
            return (name, kind, term) if same == name and kind in ("max", "min") else None
        case ast.If(
            ast.Compare(term, [ast.Gt() | ast.Lt() as op], [ast.Name(name)]),
            [ast.Assign([ast.Name(same)], value)],
            [],
        ):
            if same == name and ast.dump(term) == ast.dump(value):
                return name, "max" if isinstance(op, ast.Gt) else "min", term
    return None


def reductions(loop: ast.For) -> dict[str, str]:
    """The kind of each name that the body folds terms into, and never uses otherwise."""
    kinds: dict[str, set[str]] = {}
    others = names_in(loop.target)

    def visit(node: ast.AST) -> None:
        if isinstance(node, ast.stmt) and (found := reduction_of(node)):
            kinds.setdefault(found[0], set()).add(found[1])
            visit(found[2])
            return
        if isinstance(node, ast.Name):
            others.add(node.id)
        for child in ast.iter_child_nodes(node):
            visit(child)

    for statement in loop.body:
        visit(statement)
    return {
        name: min(kind) for name, kind in kinds.items() if len(kind) == 1 and name not in others
    }


def read_after(function: ast.FunctionDef, loop: ast.For, names: set[str]) -> set[str]:
    """Those of the names whose next use in the text, after the loop, reads them."""
    uses: dict[str, list[tuple[int, bool]]] = {name: [] for name in names}
    for node in ast.walk(function):
        name = node.target if isinstance(node, ast.AugAssign) else node
        if isinstance(name, ast.Name) and name.id in uses and name.lineno > (loop.end_lineno or 0):
            uses[name.id].append((name.lineno, name is node and isinstance(name.ctx, ast.Store)))
    nested = (n for n in ast.walk(function) if isinstance(n, ast.ListComp | ast.GeneratorExp))
    own = {(n, c.lineno) for c in nested for n in names_in(c, context=ast.Store)}
    return {
        n
        for n, found in uses.items()
        if found and not min(found)[1] and (n, min(found)[0]) not in own
    }


class Operand(ast.expr):
    """Stands in the body for an expression that is the same in every iteration."""

    _fields = ("number",)
    number: int
    text: str


class Hoister(ast.NodeTransformer):
    """Replace the arrays, scalars and functions that a loop takes from outside by `Operand` nodes."""

    def __init__(self, loop: ast.For) -> None:
        self.assigned = names_in(loop, context=ast.Store)
        stores = (s for s in _subscripts(loop) if isinstance(s.ctx, ast.Store))
        self.stored = {ast.unparse(self._row_first(s).value) for s in stores}
        self.operands: list[ast.expr] = []
        self.body = [self.visit(copy.deepcopy(statement)) for statement in loop.body]

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.Raise):
            return node
        if isinstance(node, ast.Assert):
            node.test = self.visit(node.test)  # type: ignore[assignment]
            return node
        if isinstance(node, ast.Subscript):
            node = self._row_first(node)
        is_length = isinstance(node, ast.Call) and ast.unparse(node.func) == "len"
        is_path = isinstance(node, ast.Name | ast.Attribute | ast.Subscript)
        if not (isinstance(node, ast.expr) and (is_length or is_path) and self._is_invariant(node)):
            return self.generic_visit(node)
        texts = [ast.unparse(operand) for operand in self.operands]
        if (text := ast.unparse(node)) not in texts:
            self.operands.append(node)
        operand = ast.copy_location(Operand(number=[*texts, text].index(text)), node)
        operand.text = text
        return operand

    def _is_invariant(self, node: ast.AST) -> bool:
        changes = any(ast.unparse(inner.value) in self.stored for inner in _subscripts(node))
        return not (changes or names_in(node) & self.assigned or contains(node, ast.Store))

    def _row_first(self, node: ast.Subscript) -> ast.Subscript:
        """`V[t, i]` as `V[t][i]`, if only `i` changes."""
        match node.slice:
            case ast.Tuple([first, *rest]) if rest and not names_in(first) & self.assigned:
                if names_in(*rest) & self.assigned and not contains(first, ast.Slice):
                    row = ast.copy_location(ast.Subscript(node.value, first, ast.Load()), node)
                    index = rest[0] if len(rest) == 1 else ast.Tuple(rest, ast.Load())
                    return ast.copy_location(ast.Subscript(row, index, node.ctx), node)
        return node
