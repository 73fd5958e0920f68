"""A contract for import-linter, which pyproject.toml names."""

import graphlib

from importlinter import Contract, ContractCheck, output


class AcyclicModules(Contract):
    """No module imports itself through others.

    The built-in `acyclic_siblings` misses a cycle through a package's own `__init__.py`.
    """

    def check(self, graph, verbose):
        importers = {
            module: sorted(graph.find_modules_that_directly_import(module))
            for module in sorted(graph.modules)
        }
        try:
            graphlib.TopologicalSorter(importers).prepare()
        except graphlib.CycleError as error:
            return ContractCheck(kept=False, metadata={"cycle": error.args[1]})
        return ContractCheck(kept=True)

    def render_broken_contract(self, check):
        output.print_error("The first cycle found:\n" + "\n  -> ".join(check.metadata["cycle"]))
