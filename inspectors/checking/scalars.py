"""The dependences through scalars: from a reduction, by way of formulas, to a later call."""

from collections.abc import Iterator

from sparsetile.inspectors.tiling.scheduler import Pass
from sparsetile.inspectors.tiling.steps import Step
from sparsetile.kernels.formulas import COMPUTED, CONSTANT, TOTALS


def scalar_faults(passes: list[Pass], steps: list[Step]) -> Iterator[str]:
    """Follows the operands of each formula, and not its own account of what it waits for."""
    starts = {each.first_step for each in passes}
    ended, evaluated, given = 0, set[int](), set[tuple[int, int]]()
    for number, step in enumerate(steps):
        if evaluation := step.evaluation:
            if number not in starts:
                yield f"the scalars of step {number} are computed while other threads still run"
            for formula, (operation, first, second, _) in evaluation.instructions.items():
                if operation in TOTALS.values():
                    is_ready = first < ended
                else:
                    is_ready = operation == CONSTANT or {first, second} <= evaluated
                if is_ready:
                    evaluated.add(formula)
            if not evaluated.issuperset(evaluation.exits.values()):
                yield f"an exit test before step {number} does not wait for its reduction"
            given |= {(a.call, a.scalar) for a in evaluation.arguments if a.formula in evaluated}
        for call in (operation.call for operation in step.operations if operation.call):
            if any(s is COMPUTED and (ended, k) not in given for k, s in enumerate(call.scalars)):
                yield f"{call.where} (step {number}) does not wait for the reduction that it uses"
            ended += 1
