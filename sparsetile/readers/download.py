"""Fetching one file over HTTP, with time-outs, retries that resume, and a progress bar."""

import http.client
import math
import os
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from sparsetile.progress import Progress
from sparsetile.readers.atomic import write_atomically
from sparsetile.readers.errors import DownloadError, FormatError

_PAUSES = (0.5, 1.0, 2.0)  # seconds before each retry
_DEFAULT_TIMEOUT = 20.0
_MOST_ATTEMPTS = 50
_BAR_WIDTH = 24


class NotOnServerError(DownloadError):
    pass


class _TransientError(Exception):
    pass


def download(url: str, target: Path, verify: Callable[[Path], object]) -> None:
    """`target` appears only once it is complete, and `verify` has raised no FormatError."""
    timeout = _timeout()
    target.parent.mkdir(parents=True, exist_ok=True)
    with write_atomically(target) as file:
        failures = furthest = 0
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            try:
                for block in _receive(url, file, timeout):
                    file.write(block)
                file.flush()
                _verify(file, verify)
                return
            except _TransientError as error:
                # A long download may break often, so only failures without progress count.
                failures = 1 if file.tell() > furthest else failures + 1
                furthest = max(furthest, file.tell())
                if failures > len(_PAUSES) or attempt == _MOST_ATTEMPTS:
                    raise DownloadError(f"{error} (tried {attempt} times)") from None
                time.sleep(_PAUSES[failures - 1])


def _timeout() -> float:
    setting = os.environ.get("SPARSETILE_TIMEOUT") or _DEFAULT_TIMEOUT
    try:
        seconds = float(setting)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < 1e9:
        raise ValueError(
            f"SPARSETILE_TIMEOUT must be a positive number of seconds, not {setting!r}"
        )
    return seconds


def _verify(file: BinaryIO, verify: Callable[[Path], object]) -> None:
    try:
        verify(Path(file.name))
    except FormatError as error:
        cause = str(error).removeprefix(file.name).lstrip(":, ")
        raise DownloadError(f"the server sent a bad file: {cause}") from None


def _receive(url: str, file: BinaryIO, timeout: float) -> Iterator[bytes]:
    """What `file` still lacks. The caller writes it, so a full disk is not blamed on the server."""
    headers = {"User-Agent": "sparsetile"}
    if file.tell():
        headers["Range"] = f"bytes={file.tell()}-"
    try:
        request = urllib.request.Request(url, headers=headers)
        with urllib.request.urlopen(request, timeout=timeout) as response:
            if response.status != http.HTTPStatus.PARTIAL_CONTENT:
                file.seek(0)
                file.truncate()
            total = None if response.length is None else file.tell() + response.length
            # Drawn only on a terminal, so that logs and pipes stay clean.
            with Progress(quiet=not (sys.stderr and sys.stderr.isatty()), keep=True) as progress:
                while block := response.read1(2**18):
                    yield block
                    progress.show(f"{url.rpartition('/')[2]} {_bar(file.tell(), total)}")
            if total is not None and file.tell() < total:
                raise _TransientError(
                    f"the connection broke after {file.tell():,} of {total:,} bytes"
                )
    except urllib.error.HTTPError as error:
        error.close()
        answer = f"the server answered {error.code} {error.reason}"
        if error.code in (404, 410):
            raise NotOnServerError(answer) from None
        if error.code in (408, 429) or error.code >= 500:
            raise _TransientError(answer) from None
        raise DownloadError(answer) from None
    except urllib.error.URLError as error:
        raise _TransientError(f"no connection, so you may be offline: {error.reason}") from None
    except TimeoutError:
        raise _TransientError(f"the server sent nothing for {timeout:g} s") from None
    except (OSError, http.client.HTTPException) as error:
        raise _TransientError(f"the connection broke: {error!r}") from None


def _bar(done: int, total: int | None) -> str:
    if not total:
        return f"{done / 1e6:.1f} MB"
    bar = "#" * (_BAR_WIDTH * done // total)
    return f"[{bar:<{_BAR_WIDTH}}] {done / total:4.0%} of {total / 1e6:.1f} MB"
