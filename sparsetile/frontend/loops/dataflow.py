"""Which locals of a lowered body are never read, and which are read too early."""

from dataclasses import replace

from sparsetile.frontend.loops import optionals
from sparsetile.kernels import ir

_CHECKS = "like_math", "unless", "fit"


def without_dead_code(body: tuple[ir.Node, ...]) -> tuple[ir.Node, ...]:
    while True:
        nodes = list(ir.walk(*body))
        targets = {id(node.target) for node in nodes if isinstance(node, ir.Assign)}
        read = {
            node.name for node in nodes if isinstance(node, ir.Local) and id(node) not in targets
        }
        if (pruned := _pruned(body, read)) == body:
            return body
        body = pruned


def _pruned(body: tuple[ir.Node, ...], read: set[str]) -> tuple[ir.Node, ...]:
    result = []
    for node in body:
        if isinstance(node, ir.If):
            node = ir.If(node.test, _pruned(node.body, read), _pruned(node.otherwise, read))
            if not (node.body or node.otherwise or _may_fail(node)):
                continue
        elif isinstance(node, ir.For | ir.While):
            node = replace(node, body=_pruned(node.body, read))
        elif isinstance(node, ir.Assign) and node.target.name not in read and not _may_fail(node):
            continue
        result.append(node)
    return tuple(result)


def _may_fail(node: ir.Node) -> bool:
    """Whether it calls code that may raise, which must run even if its result is not used."""
    if isinstance(node, ir.Assign) and node.is_static:
        return any(map(optionals.is_required, ir.walk(node)))  # all else is checked where used
    return any(
        isinstance(part, ir.Call | ir.JittedCall) or getattr(part, "function", "") in _CHECKS
        for part in ir.walk(node)
    )


def read_before_set(body: tuple[ir.Node, ...], assigned: set[str]) -> list[str]:
    """The locals that may be read before this iteration sets them. Updates `assigned`."""

    def unset(*parts: ir.Node) -> list[str]:
        return [
            n.name for n in ir.walk(*parts) if isinstance(n, ir.Local) and n.name not in assigned
        ]

    found = []
    for node in body:
        match node:
            case ir.Assign(target, value):
                found += unset(value)
                assigned.add(target.name)
            case ir.If(test, first, second):
                found += unset(test)
                sides = [(side, set(assigned)) for side in (first, second)]
                found += [name for side, after in sides for name in read_before_set(side, after)]
                leaving = ir.Jump | ir.Fail | ir.Return
                staying = [
                    after for side, after in sides if not (side and isinstance(side[-1], leaving))
                ]
                assigned |= set.intersection(*staying) if staying else set()
            case ir.For(_, start, stop, _, inner):
                found += unset(start, stop) + read_before_set(inner, set(assigned))
            case ir.While(test, inner):
                found += unset(test) + read_before_set(inner, set(assigned))
            case _:
                found += unset(node)
    return found
