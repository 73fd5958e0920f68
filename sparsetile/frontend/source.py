"""The syntax tree of a function, and places in it."""

import __future__

import ast
import builtins
import copy
import dis
import functools
import inspect
import itertools
import linecache
from dataclasses import dataclass
from pathlib import PurePath
from types import CodeType, FunctionType
from typing import Any

from sparsetile.errors import TilingError
from sparsetile.frontend.introspection import looks_at_frame

_UNSUPPORTED = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
# `type Name = value`, of Python 3.12. Its value is computed on demand, like a lambda's.
TYPE_ALIAS: Any = getattr(ast, "TypeAlias", ())


@dataclass(frozen=True, eq=False)
class Source:
    function: FunctionType
    tree: ast.FunctionDef
    """With the line numbers of its file."""
    lines: list[str]

    @property
    def file(self) -> str:
        return self.function.__code__.co_filename

    @functools.cached_property
    def global_names(self) -> set[str]:
        """The names that it declares `global`."""
        code = self.function.__code__
        declared = {name for n in nodes_in(self.tree) if type(n) is ast.Global for name in n.names}
        return declared.difference(self.variables, code.co_freevars)

    def code_of(self, tree: ast.FunctionDef | ast.Lambda, free: Any = None) -> CodeType:
        """A definition, compiled with these free variables, or else with the function's."""
        code = self.function.__code__
        names = ", ".join(code.co_freevars if free is None else free)
        outer: Any = ast.parse(f"def outer({names}): pass")
        outer.body[0].body = [ast.Expr(tree) if isinstance(tree, ast.Lambda) else tree]
        flags = code.co_flags & __future__.annotations.compiler_flag
        module = compile(ast.fix_missing_locations(outer), self.file, "exec", flags)
        return _inner_code(_inner_code(module, "outer"), getattr(tree, "name", "<lambda>"))

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        """The function's own, parameters first.

        Since Python 3.12, its code also lists those of its comprehensions. A generator still keeps
        its own, so the compiler is asked again with generators in their place.
        """
        code = self.function.__code__
        names = dict.fromkeys(filter(str.isidentifier, code.co_varnames + code.co_cellvars))
        clauses = (node for node in nodes_in(self.tree) if isinstance(node, ast.comprehension))
        doubtful = names_in(*(clause.target for clause in clauses)) & names.keys()
        if doubtful:
            scoped = self.code_of(_AsGenerators().visit(copy.deepcopy(self.tree)))
            doubtful -= {*scoped.co_varnames, *scoped.co_cellvars}
        return tuple(name for name in names if name not in doubtful)

    def text(self, node: ast.AST) -> str:
        number = getattr(node, "lineno", self.tree.lineno) - self.function.__code__.co_firstlineno
        return self.lines[number].strip()

    def place(self, node: ast.AST) -> str:
        return f"{PurePath(self.file).name}:{getattr(node, 'lineno', self.tree.lineno)}"

    def error(self, node: ast.AST, reason: str, remedy: str) -> TilingError:
        line = getattr(node, "lineno", self.tree.lineno)
        return TilingError(reason, remedy, self.file, line, self.text(node))


class _AsGenerators(ast.NodeTransformer):
    def visit_ListComp(self, node: Any) -> ast.AST:
        self.generic_visit(node)
        items = [node.key, node.value] if isinstance(node, ast.DictComp) else [node.elt]
        generator = ast.GeneratorExp(ast.Tuple(items, ast.Load()), node.generators)
        return ast.Call(ast.Name("list", ast.Load()), [generator], [])

    visit_SetComp = visit_DictComp = visit_ListComp


def source_of(function: FunctionType) -> Source:
    code, name = function.__code__, function.__name__
    if code.co_flags & _UNSUPPORTED:
        reason = f"{name} is a generator or a coroutine"
        raise TilingError(reason, "write it as a plain def", code.co_filename, code.co_firstlineno)
    linecache.checkcache(code.co_filename)
    text = linecache.getlines(code.co_filename, function.__globals__)
    if len(text) < code.co_firstlineno:
        raise TilingError(
            f"the source of {name} cannot be found, as happens with exec, python -c and the plain "
            "interactive prompt",
            "define it in a file, or in IPython or Jupyter",
        )
    if code.co_name == "<lambda>":
        return _source_of_lambda(function, text)
    tree = None
    try:
        lines = inspect.getblock(text[code.co_firstlineno - 1 :])
        # An `if` around indented code keeps its columns, and the insides of its strings.
        indented = lines[0][:1].isspace()
        tree = ast.parse("if 1:\n" * indented + "".join(lines)).body[0]
        tree = tree.body[0] if isinstance(tree, ast.If) else tree
    except Exception:  # the tokenizer has errors of its own
        pass
    if not isinstance(tree, ast.FunctionDef) or tree.name != code.co_name:
        reason = f"the file no longer holds the source of {name} where it was defined"
        raise TilingError(reason, "reload the module", code.co_filename, code.co_firstlineno)
    ast.increment_lineno(tree, code.co_firstlineno - 1 - indented)
    vars(tree)["type_params"] = []  # to the function, they are free variables like any others
    source = Source(function, tree, lines)
    if not _compiles_to(source, code):
        reason = f"the file of {name} has been edited since it was imported"
        raise TilingError(reason, "reload the module", code.co_filename, code.co_firstlineno)
    _spell_out_method(tree, code.co_qualname)
    return source


def _source_of_lambda(function: FunctionType, text: list[str]) -> Source:
    """As a `def`. Of the lambdas on its line, it is the innermost round all its instructions."""
    code, first = function.__code__, function.__code__.co_firstlineno
    places: Any = [place for place in code.co_positions() if place[2] or place[3]]
    spans = [((line, column), (end_line, end)) for line, end_line, column, end in places]
    found = [
        node
        for node in _lambdas_in("".join(text))
        if node.lineno == first
        and all(_holds(node, span) for span in spans)
        and any(_holds(node.body, span) for span in spans)
    ]
    for node in copy.deepcopy(found[::-1]):
        tree: Any = ast.parse("def f(): return").body[0]
        tree.name, tree.args, tree.body[0].value = code.co_name, node.args, node.body
        for part in (tree, tree.body[0]):
            ast.copy_location(part, node)
        source = Source(function, tree, text[first - 1 : node.end_lineno])
        if _compiles_to(source, code):
            _spell_out_method(tree, code.co_qualname)
            return source
    reason = "the source of a lambda cannot be found in its file"
    raise TilingError(reason, "write it as a plain def", code.co_filename, first)


@functools.lru_cache(8)
def _lambdas_in(text: str) -> list[ast.Lambda]:
    try:
        return [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Lambda)]
    except (SyntaxError, ValueError):
        return []


def _holds(node: Any, span: Any) -> bool:
    start, end = (node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)
    return start <= span[0] and span[1] <= end


def _compiles_to(source: Source, code: CodeType) -> bool:
    if any(name.startswith("@") for name in (*code.co_names, *code.co_varnames)):
        return True  # a test runner has rewritten its assertions
    try:
        return _outline(source.code_of(source.tree)) == _outline(code)
    except SyntaxError:
        return False


def _inner_code(code: CodeType, name: str) -> CodeType:
    """The last of that name: a lambda's defaults, which come first, may be lambdas too."""
    return [c for c in code.co_consts if isinstance(c, CodeType) and c.co_name == name][-1]


def codes_in(code: CodeType) -> list[CodeType]:
    """The code itself, and that of the functions, classes and comprehensions in it."""
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [code, *(each for constant in inner for each in codes_in(constant))]


def _outline(code: CodeType) -> list[Any]:
    """The operators, numbers and names, which do not depend on where the code was compiled."""
    steps: list[Any] = []
    for step in dis.get_instructions(code):
        if step.opname.startswith(("BINARY_", "UNARY_", "COMPARE_")) or (
            step.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and type(step.argval) in (int, float)
        ):
            steps.append(f"{step.opname} {step.argval!r}")
        elif step.opcode in (*dis.hasname, *dis.haslocal, *dis.hasfree):
            names = step.argval if type(step.argval) is tuple else (step.argval,)
            is_use = step.opname.startswith(("LOAD_", "STORE_")) and step.opname != "LOAD_CLOSURE"
            # A class changes the names with two underscores.
            steps += (name for name in names if is_use and "__" not in name)
    return steps


def _spell_out_method(tree: ast.FunctionDef, qualified_name: str) -> None:
    """Do what the compiler does inside a class: mangle private names, and complete `super()`."""
    scopes = qualified_name.split(".")
    classes = [s for s, inner in itertools.pairwise(scopes) if "<locals>" not in (s, inner)]
    if not classes:
        return

    def mangled(name: str) -> str:
        is_private = name.startswith("__") and not name.endswith("__")
        return f"_{classes[-1].lstrip('_')}{name}" if is_private else name

    parameters = tree.args.posonlyargs + tree.args.args
    waiting: list[tuple[Any, bool]] = [(part, True) for part in ast.iter_child_nodes(tree)]
    for node, is_own in waiting:
        match node:
            case ast.ClassDef():  # the compiler still sees to its inside
                waiting += ((p, is_own) for p in node.decorator_list + node.bases + node.keywords)
                node.name = mangled(node.name)
                continue
            case ast.Attribute():
                node.attr = mangled(node.attr)
            case ast.Name():
                node.id = mangled(node.id)
            case ast.arg():
                node.arg = mangled(node.arg)
            case ast.Global() | ast.Nonlocal():
                node.names = [*map(mangled, node.names)]
            case ast.Call(ast.Name("super"), []) if parameters and is_own:
                names = "__class__", parameters[0].arg
                node.args = [ast.copy_location(ast.Name(n, ast.Load()), node) for n in names]
            case ast.alias():
                node.asname = node.asname and mangled(node.asname)
            case ast.MatchMapping(rest=str(rest)):
                node.rest = mangled(rest)
            case _ if type(getattr(node, "name", None)) is str:
                node.name = mangled(node.name)  # of a function, an error or a type parameter
        is_own &= not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda)
        waiting += ((part, is_own) for part in ast.iter_child_nodes(node))


def parsed(text: str, place: ast.AST) -> list[Any]:
    """The statements of a text, as if all of it stood at this place in the source."""
    statements = ast.parse(text).body
    for node in nodes_in(*statements):
        ast.copy_location(node, place)
    return statements


def nodes_in(*roots: ast.AST) -> list[ast.AST]:
    """As `ast.walk` gives them, in half its time. The analysis of a long loop is mostly this."""
    found = [*roots]
    for node in found:
        for name in node._fields:
            if type(part := getattr(node, name, None)) is list:
                found += [item for item in part if isinstance(item, ast.AST)]
            elif isinstance(part, ast.AST):
                found.append(part)
    return found


def names_in(*nodes: ast.AST, context: type = ast.expr_context) -> set[str]:
    found = nodes_in(*nodes)
    return {n.id for n in found if isinstance(n, ast.Name) and isinstance(n.ctx, context)}


def subscripts_in(*nodes: ast.AST) -> list[ast.Subscript]:
    return [node for root in nodes for node in nodes_in(root) if isinstance(node, ast.Subscript)]


def root_of(node: ast.AST) -> str:
    """The text of what is indexed, however often."""
    while isinstance(node, ast.Subscript):
        node = node.value
    if isinstance(node, ast.Attribute):  # also one of a subclass, which `unparse` does not know
        return f"{ast.unparse(node.value)}.{node.attr}"
    return ast.unparse(node)


def contains(node: ast.AST, *kinds: type) -> bool:
    return any(isinstance(inner, kinds) for inner in nodes_in(node))


def multiplies_matrices(node: ast.AST) -> bool:
    return any(
        isinstance(inner, ast.MatMult) or (isinstance(inner, ast.Attribute) and inner.attr == "dot")
        for inner in ast.walk(node)
    )


def comprehension_in(node: ast.AST) -> ast.ListComp | ast.GeneratorExp | None:
    """The one that this expression is, or only sums or tests, if a plain loop can stand for it."""
    match node:
        case ast.ListComp():
            found: Any = node
        case ast.Call(ast.Name("sum"), [ast.ListComp() | ast.GeneratorExp() as found], []):
            pass
        case ast.Call(ast.Name("any" | "all"), [ast.GeneratorExp() as found], []):
            pass
        case _:
            return None
    scopes = [
        n for n in ast.walk(found) if isinstance(n, ast.comprehension | ast.Lambda | ast.NamedExpr)
    ]
    return found if len(scopes) == 1 and not looks_at_frame(found) else None


def calls_unknown(node: ast.AST) -> bool:
    """Whether it calls something other than a built-in, a function of NumPy's, or `append`."""
    names = (ast.unparse(n.func) for n in ast.walk(node) if isinstance(n, ast.Call))
    return not all(
        hasattr(builtins, name) or name.startswith(("np.", "math.")) or name.endswith(".append")
        for name in names
    )


def may_multiply(node: ast.AST) -> bool:
    """Whether it has a product, or uses the result of something like `matvec(x)`."""
    values = (n.value for n in ast.walk(node) if isinstance(n, ast.Assign | ast.AugAssign))
    calls = (ast.unparse(n.func) for v in values for n in ast.walk(v) if isinstance(n, ast.Call))
    return multiplies_matrices(node) or any(
        name.startswith("self.") or (name.isidentifier() and not hasattr(builtins, name))
        for name in calls
    )
