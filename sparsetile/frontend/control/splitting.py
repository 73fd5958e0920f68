"""Split a statement, so that a call or a comprehension within it becomes a statement of its own.

`y = 2 * x + f(x)` becomes `t1 = 2 * x; t2 = f(x); y = t1 + t2`. What Python evaluates before the
call goes into temporaries first, for the call may change it.
"""

import ast
import copy
from collections.abc import Callable
from types import ModuleType
from typing import Any

from sparsetile.frontend.interpreter import arrays
from sparsetile.frontend.interpreter.expressions import evaluator
from sparsetile.frontend.interpreter.frame import Frame
from sparsetile.frontend.source import comprehension_in, names_in, parsed
from sparsetile.kernels.ir.refusals import NotTileable

_HOLDERS = ast.keyword, ast.Slice, ast.FormattedValue
_UNFOLDED = {
    "list": "{result} = []\nfor _ in _: {result}.append(ITEM)",
    "sum": "{result} = 0\nfor _ in _: {result} = {result} + ITEM",
    "any": "{result} = False\nfor _ in _:\n if ITEM: {result} = True; break",
    "all": "{result} = True\nfor _ in _:\n if not ITEM: {result} = False; break",
}


class _Filled(ast.NodeTransformer):
    def __init__(self, item: ast.expr) -> None:
        self.item = item

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self.item if node.id == "ITEM" else node


class CannotSplit(Exception):
    pass


def holds(node: ast.AST, part: ast.AST) -> bool:
    return any(inner is part for inner in ast.walk(node))


class Splitter:
    def __init__(self, frame: Frame, call: Any) -> None:
        self.frame, self.scope, self.call = frame, frame.scope, call
        self.before: list[ast.stmt] = []
        self.temporaries: list[str] = []
        code = self.scope.source.function.__code__
        self._shared = {*code.co_cellvars, *code.co_freevars}

    def statements(self, node: Any) -> list[ast.stmt]:
        last: list[ast.stmt]
        if isinstance(node, ast.AnnAssign) and node.value:
            node = ast.copy_location(ast.Assign([node.target], node.value), node)
        match node:
            case ast.Assign([target], value) if holds(target, self.call):
                value = self._kept(value)
                last = [_with(node, value=value, targets=[self.without_call(target)])]
            case ast.AugAssign():
                last = self._update(node)
            case ast.For():
                last = [_with(node, iter=self.without_call(node.iter))]
            case _:
                last = [_with(node, value=self.without_call(node.value))]
        return [*self.before, *last]

    def without_call(self, node: Any) -> Any:
        """The expression, once `before` has run."""
        if node is self.call:
            found = comprehension_in(node)
            return self._named(node) if found is None else self._unfolded(node, found)
        if not holds(node, self.call) or len(getattr(node, "ops", ())) > 1:
            raise CannotSplit
        match node:
            case ast.IfExp(test, body, otherwise) if not holds(test, self.call):
                name = self._temporary(node)
                sides = [_assignment(name, body)], [_assignment(name, otherwise)]
                self.before.append(ast.copy_location(ast.If(test, *sides), node))
                return name
            case ast.BoolOp(op, [first, *rest]) if not holds(first, self.call):
                name = self._named(first)
                others = [_assignment(name, _with(node, values=rest) if rest[1:] else rest[0])]
                sides = (others, []) if isinstance(op, ast.And) else ([], others)
                self.before.append(ast.copy_location(ast.If(name, *sides), node))
                return name
        has_passed = False

        def changed(part: Any) -> Any:
            nonlocal has_passed
            if has_passed or holds(part, self.call):
                part, has_passed = part if has_passed else self.without_call(part), True
                return part
            return self._function(part) if part is getattr(node, "func", None) else self._kept(part)

        return _mapped(node, changed)

    def _unfolded(self, node: Any, found: Any) -> ast.Name:
        """A comprehension as a loop, with temporaries for its variables."""
        if found is not node and isinstance(found, ast.ListComp):  # it is whole before it is summed
            each = parsed("(item for item in _)", node)[0].value
            each.generators[0].iter = self._unfolded(found, found)
            found = each
        result, (clause,) = self._temporary(node), found.generators
        own = {
            name: self._temporary(node).id for name in names_in(clause.target, context=ast.Store)
        }
        target, item, *tests = copy.deepcopy([clause.target, found.elt, *clause.ifs])
        for name in (n for part in (target, item, *tests) for n in ast.walk(part)):
            if isinstance(name, ast.Name):
                name.id = own.get(name.id, name.id)
        kind = ast.unparse(node.func) if isinstance(node, ast.Call) else "list"
        start, loop = parsed(_UNFOLDED[kind].format(result=result.id), node)
        body = [_Filled(item).visit(each) for each in loop.body]
        for test in reversed(tests):
            body = [ast.copy_location(ast.If(test, body, []), node)]
        self.before += (
            start,
            _with(loop, target=target, iter=clause.iter, body=body, is_unfolded=True),
        )
        return result

    def _update(self, node: Any) -> list[ast.stmt]:
        target = node.target
        if holds(target, self.call):
            return [_with(node, target=self.without_call(target))]
        if not isinstance(target, ast.Name):
            target = _mapped(target, self._kept)
        if self._is_view(node.target) or self._is_stable(target):
            return [_with(node, target=target, value=self.without_call(node.value))]
        old = self._named(_with(target, ctx=ast.Load()))
        update = _with(
            node, target=_with(old, ctx=ast.Store()), value=self.without_call(node.value)
        )
        return [update, ast.copy_location(ast.Assign([target], old), node)]

    def _function(self, node: Any) -> Any:
        root = node
        while isinstance(root, ast.Attribute):
            root = root.value
        is_global = isinstance(root, ast.Name) and root.id not in self.scope.cell_of
        is_module = is_global and type(self.frame.namespace.get(root.id)) is ModuleType
        is_range = is_global and root is node and root.id == "range"
        return node if is_module or is_range else self._kept(node)

    def _is_view(self, target: Any) -> bool:
        """Whether it is a slice of an array, which may as well be taken after the call."""
        if not isinstance(getattr(target, "slice", None), ast.Slice):
            return False
        try:
            return type(evaluator(self.scope, target.value)(self.frame)) in arrays.ARRAYS
        except NotTileable:
            return False

    def _kept(self, node: Any) -> Any:
        """An expression with the value that this one has now."""
        if isinstance(node, ast.Constant) or self._is_stable(node):
            return node
        if isinstance(node, ast.Starred):
            items = ast.copy_location(ast.Tuple([node], ast.Load()), node)
            return _with(node, value=self._named(items))
        if isinstance(node, ast.keyword) and node.arg is None:
            copied = ast.copy_location(ast.Dict([None], [node.value]), node)
            return _with(node, value=self._named(copied))
        is_index = any(isinstance(part, ast.Slice) for part in getattr(node, "elts", ()))
        if is_index or isinstance(node, _HOLDERS):
            return _mapped(node, self._kept)
        return self._named(node)

    def _is_stable(self, node: Any) -> bool:
        """Whether it is a variable that no other function can set."""
        is_local = isinstance(node, ast.Name) and node.id in self.scope.cell_of
        return is_local and node.id not in self._shared

    def _temporary(self, place: ast.AST) -> ast.Name:
        self.temporaries.append(name := self.scope.temporary())
        return ast.copy_location(ast.Name(name, ast.Load()), place)

    def _named(self, node: ast.expr) -> ast.Name:
        self.before.append(_assignment(name := self._temporary(node), node))
        return name


def _assignment(name: ast.Name, value: ast.expr) -> ast.stmt:
    return ast.copy_location(ast.Assign([_with(name, ctx=ast.Store())], value), value)


def _with(node: Any, **fields: Any) -> Any:
    changed = copy.copy(node)
    vars(changed).update(fields)
    return changed


def _mapped(node: Any, change: Callable[[Any], Any]) -> Any:
    """With each operand changed. The fields stand in the order in which Python evaluates them."""

    def changed(part: Any) -> Any:
        return change(part) if isinstance(part, ast.expr | ast.keyword) else part

    if isinstance(node, ast.Dict):
        raise CannotSplit  # its keys and values take turns
    fields = ast.iter_fields(node)
    return _with(
        node, **{k: [*map(changed, v)] if type(v) is list else changed(v) for k, v in fields}
    )
