"""Code that finds variables through its frame, as `locals()` and `eval` do."""

import ast
from collections.abc import Container
from typing import Any

FRAME_READERS = {"locals", "vars", "dir", "eval", "exec", "_getframe", "currentframe"}

# In place, because before Python 3.13 each call of `locals()` gives the same dictionary.
_VARIABLES = """(lambda found: [
    found.pop(name) for name in [*found] if f"{name}".startswith("_sparsetile_")
] * 0 or found)()"""
_NAMES = '(lambda found: [name for name in found if not name.startswith("_sparsetile_")])()'
_FILTERS = {"locals": _VARIABLES, "vars": _VARIABLES, "dir": _NAMES}


def looks_at_frame(*nodes: ast.AST) -> bool:
    """Whether they may use a variable that they do not name."""
    for node in (inner for root in nodes for inner in ast.walk(root)):
        match node:
            case (
                ast.Call(ast.Name("locals" | "vars" | "dir"), [])
                | ast.Call(ast.Name("eval" | "exec" | "_getframe" | "currentframe"))
                | ast.Attribute(_, "f_locals" | "_getframe" | "currentframe")
            ):
                return True
    return False


class WithoutOurNames(ast.NodeTransformer):
    """Keeps the variables that rewriting adds out of `locals()`, `vars()` and `dir()`."""

    def __init__(self, variables: Container[str], namespace: Container[str]) -> None:
        self._built_ins = {n for n in _FILTERS if n not in variables and n not in namespace}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match self.generic_visit(node):
            case ast.Call(ast.Name(name), [], []) if name in self._built_ins:
                filtered: Any = ast.parse(_FILTERS[name], mode="eval").body
                for part in ast.walk(filtered):
                    ast.copy_location(part, node)
                filtered.args = [node]
                return filtered
        return node

    def visit_FunctionDef(self, node: ast.AST) -> ast.AST:
        return node  # it has a frame of its own

    visit_AsyncFunctionDef = visit_ClassDef = visit_Lambda = visit_FunctionDef
