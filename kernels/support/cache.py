"""The user's private cache folder, and checksummed entries in it.

Entries are disposable: whatever cannot be read or written is a miss, never an error.
"""

import contextlib
import hashlib
import itertools
import os
import tempfile
import time
from pathlib import Path

from sparsetile.kernels.support.system import system

_DIGEST_BYTES = hashlib.sha256().digest_size
_MOST_BYTES = 256 << 20
_STORES_BETWEEN_TRIMS = 100
_DAY_SECONDS = 86_400

_stores = itertools.count()


def cache_root() -> Path:
    """The folder for compiled code and downloads. It may not exist yet."""
    return Path(os.environ.get("SPARSETILE_CACHE_DIR") or system.cache_folder() / "sparsetile")


def _code_folder() -> Path:
    """Entries are executed when loaded, so a folder that others can write to is refused."""
    folder = cache_root() / "code"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    _check_private(folder.stat())
    return folder


def _check_private(status: os.stat_result) -> None:
    if not system.is_private(status):
        raise PermissionError("others can write to the code cache")


def load(name: str) -> bytes | None:
    try:
        with open(path := _code_folder() / name, "rb") as file:
            _check_private(status := os.fstat(file.fileno()))
            stored = file.read()
    except OSError:
        return None
    if time.time() - status.st_mtime > _DAY_SECONDS:
        with contextlib.suppress(OSError):
            os.utime(path)  # what is in use goes last
    digest, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return payload if digest == _checksum(name, payload) else None


def store(name: str, payload: bytes) -> None:
    with contextlib.suppress(OSError):
        folder = _code_folder()
        handle, draft = tempfile.mkstemp(dir=folder, suffix=".part")
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(name, payload) + payload)
            os.replace(draft, folder / name)
        finally:
            Path(draft).unlink(missing_ok=True)
        if next(_stores) % _STORES_BETWEEN_TRIMS == 0:
            trim(_MOST_BYTES)


def trim(most_bytes: int) -> None:
    """Keep the most recently used files that fit, be they entries or abandoned drafts."""
    entries = []
    for path in _code_folder().iterdir():
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        most_bytes -= size
        if most_bytes < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()
