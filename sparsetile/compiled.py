"""A function in its rewritten form, with its cache of inspections."""

import types
from typing import Any

from sparsetile.executors.inspections import InspectionCache, Settings
from sparsetile.executors.journal import Journal
from sparsetile.executors.log import Log
from sparsetile.frontend.following import follow
from sparsetile.frontend.rewrite import rewritten
from sparsetile.frontend.source import source_of
from sparsetile.kernels.backend.switch import JIT_IS_DISABLED, is_jit_disabled
from sparsetile.options import Options
from sparsetile.runtime.context import Context
from sparsetile.runtime.snapshot import Snapshot
from sparsetile.runtime.survey import Survey
from sparsetile.runtime.verdicts import Verdicts

# How much more a loop's data may be than the arguments show, for them still to tell its size.
_GROWTH = 64


class Compiled:
    """What all the option variants of one function share."""

    def __init__(self, function: types.FunctionType) -> None:
        self.function = function
        self._rewrite()

    def refreshed(self) -> types.FunctionType:
        """The rewritten function, made anew if the original has got other code or defaults."""
        function, copy = self.function, self.rewritten
        if (
            function.__code__ is not self._code
            or function.__defaults__ is not copy.__defaults__
            or function.__kwdefaults__ is not copy.__kwdefaults__
        ):
            self._rewrite()
        return self.rewritten

    def _rewrite(self) -> None:
        source = source_of(self.function)
        try:
            self.rewritten, self.regions = rewritten(source)
        except RecursionError:
            reason, remedy = "its code nests too deeply", "split long expressions into statements"
            raise source.error(source.tree, reason, remedy) from None
        self.tree, self._code = source.tree, self.function.__code__
        self.inspections = InspectionCache()
        self._verdicts: Verdicts | None = None
        """The calls that only ran plain Python. It is made once there is a reason to look."""

    def call(self, options: Options, args: Any, keywords: Any, last: list[Any]) -> Any:
        """The call's journal goes into `last`."""
        if is_jit_disabled():
            last[0] = Journal(reason=JIT_IS_DISABLED)
            return self.function(*args, **keywords)
        function, arguments = self.refreshed(), (*args, *keywords.values())
        key = survey = None
        if self._verdicts is not None:
            survey = Survey(arguments)
            counts = [value.bit_length() for value in arguments if type(value) is int]
            key = options.token, *keywords, *counts, *survey.kinds
            if journal := self._verdicts.find(key, survey):
                last[0] = journal
                return self.function(*args, **keywords)
        context = self.context(options, arguments)
        journal = last[0] = context.journal
        result = context.call(function, args, keywords)
        if journal.has_lost:
            self._learn(journal, key, survey)
        return result

    def _learn(self, journal: Journal, key: Any, survey: Survey | None) -> None:
        """Later calls with such arguments skip even the rewritten function."""
        if self._verdicts is None or survey is None:
            self._verdicts = Verdicts()
        elif not (journal.has_interpreted or journal.outline):
            has_met_loops = journal.plain_size or not self.regions
            if has_met_loops and journal.plain_size <= _GROWTH * max(survey.size, survey.length):
                self._verdicts[key] = journal

    def __copy__(self, *_: Any) -> "Compiled":
        return self

    __deepcopy__ = __copy__

    def context(
        self,
        options: Options,
        arguments: tuple[Any, ...],
        snapshot: Snapshot | None = None,
        log: Log | None = None,
    ) -> Context:
        settings = Settings(options.block_bytes, bool(options.reorder), bool(options.fastmath))
        kind, threads = Context, None
        for value in arguments:
            # Distributed arguments bring a context of their own, and share the cores among ranks.
            if offered := getattr(type(value), "_context_type", None):
                kind, threads = offered, getattr(value, "_default_threads", None)
                break
        tiling = options.tiling(threads)
        code = self.regions, follow, bool(options.strict)
        return kind(self.inspections, tiling, settings, arguments, snapshot, log, *code)
