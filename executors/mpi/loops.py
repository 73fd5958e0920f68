"""Turn a loop over the rows of the whole into one over a rank's rows and ghosts.

The loop gains one array, the level of each row, so that it reduces only the rank's own rows. An
explicit loop also skips the ghosts whose inputs no longer hold, for those could make it fail.
"""

import functools
from dataclasses import dataclass, fields, replace
from typing import Any

from sparsetile.kernels import ir
from sparsetile.kernels.chain import Kernel
from sparsetile.kernels.ir import accesses


class NotLocal(Exception):
    """The loop reaches rows that no halo is built for."""


@dataclass(frozen=True, eq=False)
class LocalLoop:
    """Its arrays are the original's, the levels, then a table of global row numbers if it needs it.

    Its scalars are the original's, the number of rows that it runs over, then the deepest level.
    """

    kernel: Kernel
    needs_numbers: bool


@functools.lru_cache(1024)
def local_loop(kernel: Kernel, roles: tuple[str | None, ...], is_short: bool) -> LocalLoop:
    """`roles` names the arrays that are a matrix's "indptr", "indices" or "data"."""
    loop, uses = kernel.loop, kernel.accesses
    if any(mode & accesses.FAR_WRITE for mode in uses.modes) and not is_short:
        raise NotLocal("it writes to other rows than its own")
    rewriter = _Rewriter(loop, roles)
    body = rewriter.node(loop.body)
    rows, reach = (ir.Scalar("int", len(loop.scalars) + k) for k in range(2))
    tests = [] if loop.active is None else [rewriter.node(loop.active)]
    if is_short:
        tests.append(ir.Apply("bool", "less", (rewriter.node(ir.OWN_INDEX), rows)))
    if kernel.may_fail or not kernel.elementwise:
        tests.append(ir.Apply("bool", "less_equal", (rewriter.level, reach)))
    for test in tests:
        body = (ir.If(test, body),)

    arrays = [
        replace(array, set=0, table=array.table or role is not None)
        for array, role in zip(loop.arrays, roles, strict=True)
    ]
    arrays += ir.Array("uint8"), *[ir.Array("int64", table=True)] * rewriter.needs_numbers
    scalars = (*loop.scalars, "int", "int")
    local = Kernel(
        replace(loop, body=body, arrays=tuple(arrays), scalars=scalars, active=None),
        kernel.elementwise,
        kernel.may_overwrite,
    )
    if any(mode & accesses.FAR_WRITE for mode in local.accesses.modes):
        raise NotLocal("it writes to other rows than its own")
    if any(
        not rewriter.are_row_ends(n.loop.start, n.loop.stop) for n in local.accesses.nests.values()
    ):
        raise NotLocal("its loop along the row is inside another inner loop")
    if local.accesses.carried:
        raise NotLocal("it gathers from an array that it writes, so each row waits for others")
    return LocalLoop(local, rewriter.needs_numbers)


class _Rewriter:
    """Places within a rank may index its arrays, but the loop must never see one as a number."""

    def __init__(self, loop: ir.Loop, roles: tuple[str | None, ...]) -> None:
        self.loop, self.roles, self.needs_numbers = loop, roles, False
        self.level = ir.Apply("int", "cast", (ir.Element("uint8", len(roles), ir.OWN_INDEX),))
        self.row_loops: set[int] = set()

    def node(self, node: Any) -> Any:
        match node:
            case tuple():
                return tuple(map(self.node, node))
            case ir.Counter(_, 0):
                self.needs_numbers = True
                number = ir.Element("int64", len(self.roles) + 1, ir.OWN_INDEX)
                return ir.Apply(node.type, "cast", (number,))
            case ir.Counter(_, level) if level in self.row_loops:
                raise NotLocal("it computes with the position of an entry in the matrix")
            case ir.For(level, start, stop, 1, body) if self.are_row_ends(start, stop):
                self.row_loops.add(level)
                start, stop = (ir.Apply("int", "cast", (_bare(end),)) for end in (start, stop))
                return replace(node, start=start, stop=stop, body=self.node(body))
            case ir.Apply(_, "subtract", (stop, start)) if self.are_row_ends(start, stop):
                ends = (ir.Apply("int", "cast", (_bare(end),)) for end in (stop, start))
                return replace(node, args=tuple(ends))
            case ir.Element():
                return self.element(node)
            case ir.Reduce():
                is_own = ir.Apply("bool", "equal", (self.level, ir.Constant("int", 0)))
                return ir.If(is_own, (replace(node, value=self.node(node.value)),))
            case ir.Node():
                parts = {part.name: self.node(getattr(node, part.name)) for part in fields(node)}
                return replace(node, **parts)
        return node

    def element(self, node: ir.Element) -> ir.Element:
        if role := self.roles[node.array]:
            if not self.is_entry(node, role):
                raise NotLocal(f"it reads the matrix's {role} outside the row at hand")
            return node
        rest = self.node(node.rest)
        if self.loop.arrays[node.array].table:
            return replace(node, index=self.node(node.index), rest=rest)
        if node.index != ir.OWN_INDEX and not self.is_entry(_bare(node.index), "indices"):
            raise NotLocal("it reads other rows, but not through a distributed matrix's indices")
        return replace(node, rest=rest)

    def is_entry(self, node: ir.Expr, role: str) -> bool:
        match node:
            case ir.Element(_, array, ir.Counter(_, level)):
                return self.roles[array] == role != "indptr" and level in self.row_loops
        return False

    def are_row_ends(self, start: ir.Expr, stop: ir.Expr) -> bool:
        match _bare(start), _bare(stop):
            case ir.Element(_, first, ir.OWN_INDEX), ir.Element(_, last, ir.Apply(_, "add", args)):
                is_next = set(args) == {ir.OWN_INDEX, ir.Constant("int", 1)}
                return is_next and self.roles[first] == self.roles[last] == "indptr"
        return False


def _bare(value: ir.Expr) -> ir.Expr:
    value = ir.without_slice_bounds(value)
    while (
        isinstance(value, ir.Apply) and value.function == "cast" and value.type in ("int", "int64")
    ):
        value = value.args[0]
    return value
