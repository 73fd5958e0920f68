"""Run a statement of a region as plain Python, on the region's own variables."""

import ast
import copy
import traceback
import warnings
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any

from sparsetile.errors import CompilerBugWarning
from sparsetile.frontend.interpreter.callees import Split
from sparsetile.frontend.interpreter.frame import SELDOM, DryRunOver, Frame, Scope
from sparsetile.frontend.introspection import WithoutOurNames
from sparsetile.frontend.source import contains, multiplies_matrices, names_in, parsed
from sparsetile.kernels.ir.refusals import NotTileable, OutOfDate
from sparsetile.runtime.cells import UNBOUND, contents
from sparsetile.runtime.session import Session

ARGUMENT = "_sparsetile_argument"
TRAPPING = "np.errstate asks for floating-point errors to be trapped, which only NumPy can do"
UNTILED = "runs untiled, as plain Python"
# A statement that is refused twice in a row goes straight to plain Python, with a try now and then.
_RETRIED_EVERY = 16
_WRAPPER = """\
def plain(_sparsetile_argument):
    {declarations}
    for _sparsetile_once in (0,):
        pass
        return None
    else:
        return "continue"
    return "break"
"""


class Plain:
    """A statement or an expression, to run as the undecorated function would."""

    def __init__(self, scope: Scope, node: ast.stmt | ast.expr) -> None:
        self.scope, self.node = scope, node
        self._code: CodeType | None = None

    def __call__(self, frame: Frame, reason: str | Exception | None, argument: Any = None) -> Any:
        """The outcome of a statement, or the value of an expression. A reason makes it a break."""
        frame.sync()
        if reason is not None:
            self._explain(frame, reason)
        if frame.session.dry:
            self._skip(frame)
            return None
        if (log := frame.session.context.log) and log.is_planning and not self._yields(frame):
            if isinstance(self.node, ast.Return):
                raise DryRunOver
            return None
        outcome = frame.call_plain(self.function(frame), argument)
        return outcome[0] if isinstance(self.node, ast.expr) else outcome

    def function(self, frame: Frame) -> FunctionType:
        code = self._code = self._code or self._compile()
        frame.grow()  # another call of this function may have added temporaries
        closure = tuple(frame.cells[self.scope.cell_of[name]] for name in code.co_freevars)
        return FunctionType(code, frame.namespace, None, None, closure)

    def after_bug(self, frame: Frame, error: Exception) -> Any:
        """Run it after the compiler has raised. That was a bug, unless plain Python raises too."""
        origin = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"{type(error).__name__}: {error} ({origin.filename}, line {origin.lineno})"
        error.__traceback__ = None
        message = f"a bug in sparsetile leaves this statement to plain Python: {cause}"
        if frame.session.dry:
            self.warn(CompilerBugWarning(message))
        outcome = self(frame, f"sparsetile failed on it with {cause}")
        if not frame.session.dry:
            self.warn(CompilerBugWarning(message))
        return outcome

    def warn(self, warning: Warning) -> None:
        source = self.scope.source
        registry = source.function.__globals__.setdefault("__warningregistry__", {})
        module = source.function.__module__ or source.file
        warnings.warn_explicit(warning, None, source.file, self.node.lineno, module, registry)

    def count_refusal(self, session: Session, refusal: Exception) -> None:
        count, _ = session.refusals.get(self, (0, None))
        if session.context.log is None:
            session.refusals[self] = count + 1, refusal.with_traceback(None)

    def _explain(self, frame: Frame, reason: str | Exception) -> None:
        session = frame.session
        if missing := session.dry and self._missing(frame):
            session.context.log.is_partial = True
            remark = f"is only examined in a real call: plain Python computes its `{min(missing)}`"
            self.scope.note(frame, self.node, remark)
        elif session.rounds or session.emitted or isinstance(self.node, ast.For | ast.While):
            frame.graph_break(self.node, UNTILED, str(reason), getattr(reason, "remedy", SELDOM))
        elif multiplies_matrices(self.node):
            self.scope.note(frame, self.node, f"{UNTILED}: {reason}")

    def _missing(self, frame: Frame) -> set[str]:
        """A dry run skips plain Python, and so lacks the variables that it would have set."""
        cells, stored = self.scope.cell_of, names_in(self.node, context=ast.Store)
        read = names_in(self.node, context=ast.Load) & frame.skipped - stored
        return {name for name in read if contents(frame.cells[cells[name]]) is UNBOUND}

    def _yields(self, frame: Frame) -> bool:
        if isinstance(self.node, ast.Return):
            return frame.caller is not None
        return not isinstance(self.node, ast.Expr | ast.With | ast.For | ast.While)

    def _skip(self, frame: Frame) -> None:
        stored = names_in(self.node, context=ast.Store) & self.scope.cell_of.keys()
        frame.skipped |= stored
        is_needed = isinstance(self.node, ast.expr) or (frame.caller and self._returns)
        frame.session.context.log.is_partial |= bool(stored or is_needed)
        if is_needed or isinstance(self.node, ast.Return | ast.Raise):
            raise DryRunOver

    @property
    def _returns(self) -> bool:
        return contains(self.node, ast.Return)

    def _compile(self) -> CodeType:
        scope, node = self.scope, copy.deepcopy(self.node)
        declarations = [f"nonlocal {name}" for name in scope.cell_of]
        declarations += [f"global {name}" for name in scope.source.global_names]
        (tree,) = parsed(_WRAPPER.format(declarations="; ".join([*declarations, "pass"])), node)
        statement = (
            ast.copy_location(ast.Return(node), node) if isinstance(node, ast.expr) else node
        )
        statement = WithoutOurNames(scope.cell_of, scope.source.function.__globals__).visit(
            statement
        )
        tree.body[-2].body[0] = _Embed().visit(statement)
        code = scope.source.code_of(tree, scope.cell_of)
        return code.replace(co_name=scope.source.function.__name__)


def attempt(frame: Frame, fast: Callable[[Frame], Any], plain: Plain) -> Any:
    """Queue a statement or expression; failing that, run it as plain Python.

    Real errors go this way too, so that Python itself raises them, with the arrays up to date.
    """
    session = frame.session
    if session.is_trapping:
        return plain(frame, TRAPPING)
    if session.refusals and plain in session.refusals:
        count, known = session.refusals[plain]
        if count > 1 and count % _RETRIED_EVERY:
            plain.count_refusal(session, known)
            return plain(frame, known)
    reason: Any = None
    for is_retry in (False, True):
        try:
            value = fast(frame)
        except Split:
            raise
        except Exception as error:
            reason = error
        else:
            if session.refusals:
                session.refusals.pop(plain, None)
            return value
        if is_retry or not isinstance(reason, OutOfDate):
            break
        frame.graph_break(plain.node, "ends a tiled stretch", str(reason), SELDOM)
    try:
        if not isinstance(reason, NotTileable):
            return plain.after_bug(frame, reason)
        reason.__context__ = None
        plain.count_refusal(session, reason.with_traceback(None))
        return plain(frame, reason)
    finally:
        del reason


class Undeclared(ast.NodeTransformer):
    """Drops `global` and `nonlocal`, which move to the top. Inner scopes stay as they are."""

    def visit_Global(self, node: ast.stmt) -> ast.AST:
        return ast.copy_location(ast.Pass(), node)

    def visit_FunctionDef(self, node: ast.AST) -> ast.AST:
        return node

    visit_Nonlocal = visit_Global
    visit_AsyncFunctionDef = visit_ClassDef = visit_Lambda = visit_TypeAlias = visit_FunctionDef
    visit_GeneratorExp = visit_ListComp = visit_SetComp = visit_DictComp = visit_FunctionDef


class _Embed(Undeclared):
    """Make a statement fit the wrapper, whose variables are all nonlocal."""

    def visit_Return(self, node: ast.Return) -> ast.AST:
        node.value = ast.Tuple([node.value or ast.Constant(None)], ast.Load())
        return node

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST:
        plain = ast.Pass() if node.value is None else ast.Assign([node.target], node.value)
        return ast.copy_location(plain, node)
