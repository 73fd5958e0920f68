"""Rebuild a function so that its loops go to the interpreter, and the rest stays plain Python."""

import ast
import copy
from types import CodeType, FunctionType
from typing import Any

from sparsetile.frontend.control.plain import Undeclared
from sparsetile.frontend.effects import Effects
from sparsetile.frontend.introspection import WithoutOurNames, looks_at_frame
from sparsetile.frontend.region import Region
from sparsetile.frontend.source import Source, contains, multiplies_matrices, names_in, parsed

CONTEXT = "_sparsetile_"
_SEGMENT, _VALUE = "_sparsetile_segment", "_sparsetile_value"
_RUN = f"""\
if ({CONTEXT}result := {CONTEXT}.run({{number}}, lambda: [{{names}}])) is False:
    pass
elif {CONTEXT}result is not None:
    return {CONTEXT}result[0]
"""
_IF_BOUND = f"try: {CONTEXT}.changes.{{}}\nexcept NameError: pass"
_DEFINITIONS = ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef


def rewritten(source: Source) -> tuple[FunctionType, list[Region]]:
    """The function with one more, keyword-only, argument: the context of the call."""
    code, regions = rewritten_code(source)
    if regions:
        regions[-1].is_last = True
    elif not contains(source.tree, ast.Call):
        reason = f"{source.function.__name__} has no loop, no matrix product and no call"
        raise source.error(source.tree, reason, "decorate a function that leads to the loop")
    return with_code(source.function, code), regions


def with_code(function: FunctionType, code: CodeType) -> FunctionType:
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    closure = tuple([cells[name] for name in code.co_freevars])
    result = FunctionType(code, function.__globals__, None, function.__defaults__, closure)
    result.__kwdefaults__ = function.__kwdefaults__
    return result


def rewritten_code(source: Source, is_followed: bool = False) -> tuple[CodeType, list[Region]]:
    """In a function that is only followed, a product outside the loops stays plain Python."""
    function, tree = source.function, copy.deepcopy(source.tree)
    rewriter = _Rewriter(source, is_followed)
    tree.body = rewriter.block(tree.body)
    if rewriter.looks_at_frame:
        hiding = WithoutOurNames(rewriter.own | rewriter.free, function.__globals__)
        tree.body = [*map(hiding.visit, tree.body)]
    tree.body = [*rewriter.declarations(), *tree.body]
    tree.decorator_list, tree.returns = [], None
    tree.args.kwonlyargs.append(ast.arg(CONTEXT))
    tree.args.kw_defaults.append(None)

    tree.name = "_sparsetile_function"  # its real name must keep its meaning inside
    code = source.code_of(tree)
    code = _renamed(code, code.co_qualname, function.__code__.co_qualname)
    return code.replace(co_name=function.__code__.co_name), rewriter.regions


def _renamed(code: Any, old: str, new: str) -> Any:
    """With the qualified names that inner functions and classes have in the original."""
    if type(code) is str:
        return new + code[len(old) :] if code.startswith(old) else code
    if type(code) is not CodeType:
        return code
    constants = tuple(_renamed(constant, old, new) for constant in code.co_consts)
    return code.replace(co_qualname=_renamed(code.co_qualname, old, new), co_consts=constants)


class _Rewriter(Undeclared):
    def __init__(self, source: Source, is_followed: bool) -> None:
        self.is_followed = is_followed
        self.source, code = source, source.function.__code__
        self.regions: list[Region] = []
        self.is_before_region = False
        """Whether no array can change between the statement at hand and a region."""
        self.own = set(source.variables)
        self.free = set(code.co_freevars)
        self.looks_at_frame = looks_at_frame(*source.tree.body)
        self.effects = Effects(source.function.__globals__, self.own | self.free)

    def declarations(self) -> list[ast.stmt]:
        """Keep each name in its scope, although the statements that settled it have moved out."""
        lines = [f"global {name}" for name in sorted(self.source.global_names)]
        lines += [f"nonlocal {name}" for name in sorted(self.free)]
        lines += [f"if False: {name} = None" for name in sorted(self.own)]
        return parsed("\n".join(lines), self.source.tree)

    def block(self, body: list[ast.stmt]) -> list[ast.stmt]:
        """The statements from the first loop to the last make one region."""
        plain = [s for s in body if not isinstance(s, _DEFINITIONS)]
        if contains(self.source.tree, ast.For, ast.While):
            marked = [s for s in plain if contains(s, ast.For, ast.While)]
        else:
            marked = [s for s in plain if multiplies_matrices(s) and not self.is_followed]
        if not marked or not all(isinstance(s, _INTERPRETED) for s in marked):
            return [new for s in body for new in self.statement(s, s in marked)]
        first, last = body.index(marked[0]), body.index(marked[-1]) + 1
        quiet = first
        while quiet and self.is_quiet(body[quiet - 1], _head(body[first])):
            quiet -= 1
        before = self.outside(body[:quiet])
        self.is_before_region = True
        before += self.outside(body[quiet:first])
        self.is_before_region = False
        return [*before, *self.region(body[first:last]), *self.outside(body[last:])]

    def is_quiet(self, statement: ast.stmt, head: ast.AST) -> bool:
        is_simple = isinstance(statement, ast.Assign | ast.Expr)
        return is_simple and not (self.effects.writes(statement) or self.effects.writes(head))

    def outside(self, body: list[ast.stmt]) -> list[ast.stmt]:
        return [new for node in body for new in self.statement(node, False)]

    def announced(self, node: ast.AST) -> list[ast.stmt]:
        """What tells the context of the writes that plain Python is about to make."""
        lines = [f"{CONTEXT}.changes.{call}" for call in self.effects.writes(node)]
        lines += [_IF_BOUND.format(call) for call in self.effects.uses(node)]
        if self.is_before_region or not lines:
            return parsed("\n".join(lines), node)
        (guard,) = parsed(f"if {CONTEXT}.snapshot: pass", node)  # only a plan trusts an old hash
        guard.body = parsed("\n".join(lines), node)
        return [guard]

    def statement(self, node: ast.stmt, has_loop: bool) -> list[ast.stmt]:
        if has_loop and isinstance(node, _INTERPRETED):
            return self.region([node])
        before = self.announced(node)
        if not isinstance(node, _COMPOUND):
            return [*before, self.visit(node)]
        # A context manager also runs code at the end.
        after = self.announced(node) if isinstance(node, ast.With) else []
        for field in ("test", "subject"):
            if hasattr(node, field):
                setattr(node, field, self.visit(getattr(node, field)))
        for holder in (node, *getattr(node, "handlers", ()), *getattr(node, "cases", ())):
            for part in ("body", "orelse", "finalbody"):
                if inner := getattr(holder, part, None):
                    setattr(holder, part, self.block(inner) if has_loop else self.outside(inner))
        return [*before, node, *after]

    def region(self, body: list[ast.stmt]) -> list[ast.stmt]:
        if isinstance(last := body[-1], ast.Return) and last.value:
            # Its product is then queued like any other, and the region can be replayed.
            (assignment, result) = parsed(f"{_VALUE} = 0; return {_VALUE}", last)
            assignment.value = last.value
            self.own.add(_VALUE)
            return [*self.region([*body[:-1], assignment]), result]
        loop, iterations = body[0], None
        if len(body) == 1 and isinstance(loop, ast.For) and self.only_repeats(loop):
            iterations, loop.iter = (
                loop.iter,
                ast.copy_location(ast.Name(_SEGMENT, ast.Load()), loop),
            )
        mentioned = names_in(*body) | {n for s in body for n in _bound_without_name_nodes(s)}
        if looks_at_frame(*body):
            mentioned |= self.own | self.free
        names = sorted(mentioned & {*self.own, *self.free, _SEGMENT})
        run = parsed(_RUN.format(number=len(self.regions), names=", ".join(names)), body[0])
        run[0].body = [Undeclared().visit(s) for s in copy.deepcopy(body)]
        self.regions.append(Region(self.source, body, names))
        if iterations is None:
            return run
        (segments,) = parsed(f"for {_SEGMENT} in {CONTEXT}.segments(): pass", loop)
        segments.iter.args, segments.body = [iterations], run
        return [*self.announced(iterations), segments]

    def only_repeats(self, loop: ast.For) -> bool:
        """Whether each iteration is like the others, so that the loop can be run in segments."""
        leaves = contains(loop, ast.Break, ast.Return) or loop.orelse
        counts = isinstance(loop.iter, ast.Call) and names_in(loop.iter.func) == {"range"}
        unseen = self.own - names_in(self.source.tree, context=ast.Load)
        is_private = isinstance(loop.target, ast.Name) and loop.target.id in unseen
        return counts and is_private and not (leaves or self.looks_at_frame)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        is_library = self.effects.is_library(node.func)
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Attribute(matrix, "diagonal") as method, [], []):
                node.args, method.value = [matrix], _expression(f"{CONTEXT}.changes", node)
                node.args.append(ast.Constant(self.is_before_region))
            case _ if not is_library:
                node.func, node.args = (
                    _expression(f"{CONTEXT}.bound", node),
                    [node.func, *node.args],
                )
                return ast.copy_location(ast.Call(node, [], []), node)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.MatMult):
            return node
        call: Any = _expression(f"{CONTEXT}.matmul()()", node)
        call.func.args = [node.left, node.right]
        return call


def _expression(text: str, place: ast.AST) -> ast.expr:
    return parsed(text, place)[0].value


_INTERPRETED = ast.For, ast.While, ast.If, ast.Assign, ast.AugAssign, ast.Return, ast.Expr
_COMPOUND = ast.If, ast.With, ast.Try, ast.TryStar, ast.Match


def _head(statement: ast.stmt) -> ast.AST:
    """What may be evaluated before the region that starts with this statement."""
    return statement.iter if isinstance(statement, ast.For) else ast.Constant(None)


def _bound_without_name_nodes(statement: ast.stmt) -> set[str]:
    """What `def`, `class`, `import`, `except` and `case` bind."""
    names = (
        getattr(node, field, None)
        for node in ast.walk(statement)
        for field in ("name", "asname", "rest")
    )
    return {name.partition(".")[0] for name in names if isinstance(name, str)}
