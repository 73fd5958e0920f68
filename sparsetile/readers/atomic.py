"""Writing a file completely or not at all."""

import contextlib
import errno
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_OUT_OF_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


@contextlib.contextmanager
def write_atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only if the block ends without an error."""
    given = Path(path).expanduser()
    if (descriptor := _standard_stream(given)) is not None:
        # Replacing the file behind /dev/stdout would lose all else that is printed to it.
        sys.stdout.flush()
        with open(descriptor, "wb", closefd=False) as stream:
            yield stream
        return
    if given.exists() and not given.is_file():
        # A pipe or a device must not be replaced. A folder fails here, before any work is done.
        with open(given, "wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(given))  # write through a link, as open() does
    draft = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.part")
    try:
        if target.exists():
            os.close(os.open(target, os.O_WRONLY))  # a rename would ignore write protection
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno in _OUT_OF_ROOM or str(error.filename) == str(draft):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _standard_stream(path: Path) -> int | None:
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None
