"""What a trial gets in place of something that cannot be copied."""

from typing import Any, NoReturn


class TrialStopped(BaseException):
    """The function needs something that the trial must not touch. The message says what."""


class Withheld:
    """It can be passed around, and its attributes are withheld too. Any use stops the trial."""

    __slots__ = ("_sparsetile_what",)

    def __init__(self, what: str) -> None:
        object.__setattr__(self, "_sparsetile_what", what)

    def __getattr__(self, name: str) -> "Withheld":
        # A dry run looks up `file.write` in a loop, and then skips the call.
        return self

    def __iter__(self) -> "Withheld":
        return self

    def __repr__(self) -> str:
        return "<withheld from planning>"

    def _stop(self, *args: Any, **keywords: Any) -> NoReturn:
        raise TrialStopped(f"it uses {self._sparsetile_what}")


_BINARY = "add sub mul matmul truediv floordiv mod divmod pow lshift rshift and or xor"
_OTHERS = """call next len bool contains getitem setitem delitem setattr delattr enter exit lt le gt
ge neg pos abs invert int float complex index round fspath reduce_ex array array_ufunc
array_function"""
for _name in (*(side + op for op in _BINARY.split() for side in ("", "r")), *_OTHERS.split()):
    setattr(Withheld, f"__{_name}__", Withheld._stop)
for _name in ("__array_struct__", "__array_interface__"):
    setattr(Withheld, _name, property(Withheld._stop))


def uncopyable(value: Any) -> Withheld:
    name = value.__name__ if issubclass(type(value), type) else type(value).__name__
    return Withheld(f"an object of type {name}, which cannot be copied safely")
