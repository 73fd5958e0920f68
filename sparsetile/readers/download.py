"""Fetching one file over HTTP, with time-outs, retries that resume, and a progress bar."""

import http.client
import math
import os
import shutil
import socket
import ssl
import sys
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from sparsetile.progress import Progress
from sparsetile.readers import memory
from sparsetile.readers.atomic import write_atomically
from sparsetile.readers.errors import ContentError, DownloadError, FormatError

_PAUSES = (0.5, 1.0, 2.0)  # seconds before each retry
_DEFAULT_TIMEOUT = 20.0
_MOST_ATTEMPTS = 50
_BAR_WIDTH = 24
_CERTIFICATE_EXPIRED = 10  # OpenSSL's code


class NotOnServerError(DownloadError):
    pass


class _TransientError(Exception):
    pass


class _Route(urllib.request.HTTPRedirectHandler):
    """Follows redirections, and remembers where it is, so that an error blames the right host."""

    def __init__(self, request: urllib.request.Request) -> None:
        self._first = self._last = request

    def redirect_request(self, *arguments: Any) -> urllib.request.Request | None:
        request = super().redirect_request(*arguments)
        if request is None or request.type not in ("http", "https"):
            return None
        self._last = request
        return request

    @property
    def redirected(self) -> bool:
        return _host(self._last.full_url) != _host(self._first.full_url)

    def __str__(self) -> str:
        host, remarks = _host(self._last.full_url), []
        if self.redirected:
            plain = " over plain HTTP" * (self._last.type == "http")
            remarks.append(f"to which {_host(self._first.full_url)} redirects{plain}")
        if (reached := self._last.host.rpartition("@")[2]) != host:
            remarks.append(f"through the proxy {reached}")
        return f"{host} ({', '.join(remarks)})" if remarks else host


def download(url: str, target: Path, verify: Callable[[Path], object], retry: bool = True) -> None:
    """`target` appears only once it is complete, and `verify` has raised no FormatError."""
    timeout = _timeout()
    target.parent.mkdir(parents=True, exist_ok=True)
    with write_atomically(target) as file:
        failures = furthest = 0
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            headers = {"User-Agent": "sparsetile"}
            if file.tell():
                headers["Range"] = f"bytes={file.tell()}-"
            route = _Route(request := urllib.request.Request(url, headers=headers))
            try:
                for block in _receive(request, route, file, timeout):
                    file.write(block)
                file.flush()
                _verify(file, verify, route)
                return
            except _TransientError as error:
                # A long download may break often, so only failures without progress count.
                failures = 1 if file.tell() > furthest else failures + 1
                furthest = max(furthest, file.tell())
                if not retry or failures > len(_PAUSES) or attempt == _MOST_ATTEMPTS:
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


def _verify(file: BinaryIO, verify: Callable[[Path], object], route: _Route) -> None:
    try:
        verify(Path(file.name))
    except FormatError as error:
        cause = str(error).removeprefix(file.name).lstrip(":, ")
        raise DownloadError(f"{route} sent a bad file: {cause}") from None


def _receive(
    request: urllib.request.Request, route: _Route, file: BinaryIO, timeout: float
) -> Iterator[bytes]:
    """What `file` still lacks. The caller writes it, so a full disk is not blamed on the server."""
    name = request.full_url.rpartition("/")[2]
    try:
        with urllib.request.build_opener(route).open(request, timeout=timeout) as response:
            if response.status != http.HTTPStatus.PARTIAL_CONTENT:
                file.seek(0)
                file.truncate()
            total = None if response.length is None else file.tell() + response.length
            _check_room(response.length or 0, Path(file.name).parent)
            # Drawn only on a terminal, so that logs and pipes stay clean.
            with Progress(quiet=not (sys.stderr and sys.stderr.isatty()), keep=True) as progress:
                while block := response.read1(2**18):
                    yield block
                    progress.show(f"{name} {_bar(file.tell(), total)}")
            if total is not None and file.tell() < total:
                raise _TransientError(
                    f"the connection to {route} broke after {file.tell():,} of {total:,} bytes"
                )
    except DownloadError:
        raise
    except urllib.error.HTTPError as error:
        error.close()
        raise _refusal(error, route) from None
    except urllib.error.URLError as error:
        raise _no_connection(error.reason, route, timeout) from None
    except TimeoutError:
        raise _TransientError(f"{route} sent nothing for {timeout:g} s") from None
    except (OSError, http.client.HTTPException) as error:
        raise _TransientError(f"the connection to {route} broke: {error!r}") from None


def _check_room(size: int, folder: Path) -> None:
    try:
        memory.check_bytes(size, "even as it is packed, it")
    except ContentError as error:
        raise FormatError(f"the download is refused: {error}") from None
    if size > (free := shutil.disk_usage(folder).free):
        raise DownloadError(f"it has {size / 1e6:,.0f} MB, and {folder} has {free / 1e6:,.0f} free")


def _refusal(error: urllib.error.HTTPError, route: _Route) -> Exception:
    if 300 <= error.code < 400:
        return DownloadError(f"{route} redirects in a circle, or to no web address ({error.code})")
    answer = f"{route} answered {error.code} {error.reason}"
    if error.code in (404, 410):
        return NotOnServerError(answer)
    is_busy = error.code in (408, 429) or error.code >= 500
    return _TransientError(answer) if is_busy else DownloadError(answer)


def _no_connection(reason: object, route: _Route, timeout: float) -> Exception:
    if isinstance(reason, ssl.SSLCertVerificationError):  # trying again would not help
        if reason.verify_code == _CERTIFICATE_EXPIRED:
            fault = "has expired, unless this machine's clock is wrong"
        else:
            fault = f"is not trusted ({reason.verify_message.rstrip('.')})"
        return DownloadError(
            f"the certificate of {route} {fault}; SPARSETILE_COLLECTION_URL can name a mirror"
        )
    if isinstance(reason, ssl.SSLError):
        return _TransientError(f"no secure connection to {route}: {reason.reason or reason}")
    if str(reason).startswith("Tunnel connection failed"):  # a proxy has answered
        return _TransientError(f"no connection to {route}: {reason}")
    if isinstance(reason, socket.gaierror):
        cause = f"the name of {route} is not found"
    elif isinstance(reason, TimeoutError):
        cause = f"{route} did not answer within {timeout:g} s"
    else:
        cause = f"no connection to {route}: {getattr(reason, 'strerror', None) or reason}"
    # After a redirection, one host has answered.
    doubt = "a firewall may block it" if route.redirected else "you may be offline"
    return _TransientError(f"{cause}; it may be down, or {doubt}")


def _host(url: str) -> str:
    return urllib.parse.urlsplit(url).netloc.rpartition("@")[2]


def _bar(done: int, total: int | None) -> str:
    if not total:
        return f"{done / 1e6:.1f} MB"
    bar = "#" * (_BAR_WIDTH * done // total)
    return f"[{bar:<{_BAR_WIDTH}}] {done / total:4.0%} of {total / 1e6:.1f} MB"
