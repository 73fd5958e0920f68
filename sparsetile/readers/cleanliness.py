"""Whether a block of text is so plain that SciPy's Matrix Market parser cannot misread it.

That parser stops at the first character of a number that it does not know, and skips the rest of
the line: `1,5`, `1D3` and `1 2` all give 1. To rule that out in a fraction of its time, the text is
matched 64 characters at once, with a bit for each. A cursor is a set bit, and adding it to a run
of set bits carries it to the end of the run.

The loop goes straight to LLVM. NumPy takes nearly half of the parser's time for it, and numba takes
longer to load than most files do to read.
"""

import ctypes
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import llvmlite
from llvmlite import binding, ir

_WIDTH = 64
_WORD, _DOUBLE_WORD = ir.IntType(_WIDTH), ir.IntType(2 * _WIDTH)
_CHARACTERS = ir.VectorType(ir.IntType(8), _WIDTH)
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p, ctypes.c_int64, ctypes.c_char_p)


def count_clean_lines(block: bytes, integers: int, reals: int) -> int | None:
    """The number of filled lines, if each has so many unsigned integers and decimals, and no more.

    A decimal without any digit may pass, since SciPy refuses it. The block ends in a line feed.
    """
    words = len(block) // _WIDTH
    # The engine is held during the call: a thread that compiled meanwhile may take its place.
    function, _engine = _compiled(integers, reals)
    count = function(block, words, block[words * _WIDTH :].ljust(_WIDTH))
    return count if count >= 0 else None


def _match(text: "_Word", integers: int, reals: int) -> tuple["_Bits", "_Bits"]:
    """The ends of the filled lines that are clean, and the ends of the lines that are not."""
    digit, space, newline = text.between("0", "9"), text.among(" \t"), text.among("\n")
    point, exponent, sign = text.among("."), text.among("eE"), text.among("-+")
    cursors = text.skip_all(text.advance(newline, at_start=True), space)
    blank = cursors & newline
    # A cursor that meets the wrong character is dropped, and is then missing at its line's end.
    for field in range(integers + reals):
        if field:
            cursors = text.skip_all(cursors & space, space)
        if field < integers:
            cursors = text.skip_all(cursors & digit, digit)
            continue
        cursors = text.skip_all(text.skip_one(cursors & ~newline, sign), digit)
        cursors = text.skip_all(text.skip_one(cursors, point), digit)
        powers = text.skip_one(text.advance(cursors & exponent), sign)
        cursors = (cursors & ~exponent) | text.skip_all(powers & digit, digit)
    clean = text.skip_all(cursors, space) & newline
    return clean, newline & ~(clean | blank)


@dataclass(frozen=True)
class _Bits:
    """A word in the code that is being built."""

    builder: ir.IRBuilder
    value: ir.Value

    def __and__(self, other: "_Bits") -> "_Bits":
        return _Bits(self.builder, self.builder.and_(self.value, other.value))

    def __or__(self, other: "_Bits") -> "_Bits":
        return _Bits(self.builder, self.builder.or_(self.value, other.value))

    def __invert__(self) -> "_Bits":
        return _Bits(self.builder, self.builder.not_(self.value))


class _Word:
    """The characters of one turn of the loop. Each addition keeps its carry for the next turn."""

    def __init__(self, builder: ir.IRBuilder, characters: ir.Value) -> None:
        self._builder, self._characters = builder, characters

    def among(self, marks: str) -> _Bits:
        return functools.reduce(_Bits.__or__, (self._compare("==", mark) for mark in marks))

    def between(self, first: str, last: str) -> _Bits:
        return self._compare(">=", first) & self._compare("<=", last)

    def advance(self, cursors: _Bits, at_start: bool = False) -> _Bits:
        return self._add(cursors, cursors, int(at_start))

    def skip_one(self, cursors: _Bits, members: _Bits) -> _Bits:
        return self._add(cursors, cursors & members)

    def skip_all(self, cursors: _Bits, members: _Bits) -> _Bits:
        return self._add(cursors, members) & ~members

    def _compare(self, operator: str, mark: str) -> _Bits:
        found = self._builder.icmp_signed(operator, self._characters, _CHARACTERS(ord(mark)))
        return _Bits(self._builder, self._builder.bitcast(found, _WORD))

    def _add(self, a: _Bits, b: _Bits, first_carry: int = 0) -> _Bits:
        build = self._builder
        carry = _variable(build, first_carry)
        terms = (build.zext(term, _DOUBLE_WORD) for term in (a.value, b.value, build.load(carry)))
        total = functools.reduce(build.add, terms)
        build.store(build.trunc(build.lshr(total, _DOUBLE_WORD(_WIDTH)), _WORD), carry)
        return _Bits(build, build.trunc(total, _WORD))


def _variable(build: ir.IRBuilder, first: int) -> ir.Value:
    with build.goto_entry_block():
        variable = build.alloca(_WORD)
        build.store(_WORD(first), variable)
    return variable


def _module(integers: int, reals: int) -> ir.Module:
    """`count(block, words, tail)`: the clean lines of the whole words and the tail, or else -1."""
    module = ir.Module()
    pointer = _CHARACTERS.as_pointer()
    function = ir.Function(module, ir.FunctionType(_WORD, [pointer, _WORD, pointer]), "count")
    block, words, tail = function.args
    entry, loop, end = (function.append_basic_block(name) for name in ("entry", "loop", "end"))
    build = ir.IRBuilder(entry)
    build.branch(loop)
    build.position_at_end(loop)
    turn, lines, faults = (_variable(build, 0) for _ in range(3))
    is_last = build.icmp_signed("==", index := build.load(turn), words)
    characters = build.load(build.select(is_last, tail, build.gep(block, [index])), align=1)
    clean, unclean = _match(_Word(build, characters), integers, reals)
    build.store(build.add(build.load(lines), build.ctpop(clean.value)), lines)
    build.store(build.or_(build.load(faults), unclean.value), faults)
    build.store(build.add(index, _WORD(1)), turn)
    build.cbranch(is_last, end, loop)
    build.position_at_end(end)
    is_clean = build.icmp_signed("==", build.load(faults), _WORD(0))
    build.ret(build.select(is_clean, build.load(lines), _WORD(-1)))
    return module


@functools.cache
def _compiled(integers: int, reals: int) -> tuple[Callable[[bytes, int, bytes], int], Any]:
    """The function, and the engine that owns its code."""
    if llvmlite.__version__.startswith("0.44."):  # later ones do it themselves, and forbid it
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell them on every system
        features = ""
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(features=features, jit=True)
    module = binding.parse_assembly(str(_module(integers, reals)), binding.create_context())
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return _SIGNATURE(engine.get_function_address("count")), engine
