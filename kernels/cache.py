"""The user's private cache folder, and checksummed entries in it.

Entries are disposable: whatever cannot be read or written is a miss, never an error.
"""

import contextlib
import hashlib
import os
import sys
import tempfile
from pathlib import Path

_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_root() -> Path:
    """The folder for compiled code and downloads. It may not exist yet."""
    if chosen := os.environ.get("SPARSETILE_CACHE_DIR"):
        return Path(chosen)
    home = Path(os.path.expanduser("~"))
    if sys.platform == "darwin":
        return home / "Library" / "Caches" / "sparsetile"
    return Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache") / "sparsetile"


def _code_folder() -> Path:
    """Entries are executed when loaded, so a folder that others can write to is refused."""
    folder = cache_root() / "code"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(f"{folder} is not private")
    return folder


def load(name: str) -> bytes | None:
    try:
        stored = (_code_folder() / name).read_bytes()
    except OSError:
        return None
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


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()
