"""Matrices by name, from the SuiteSparse Matrix Collection. The addresses are those of ssget."""

import contextlib
import difflib
import os
import re
import time
from pathlib import Path

from sparsetile.kernels.support.cache import cache_root
from sparsetile.readers import files, memory
from sparsetile.readers.errors import ContentError, DownloadError, FormatError, in_file

DEFAULT_URL = "https://sparse.tamu.edu"

# No name in the collection has a dot, and nearly every file's name does.
NAME = re.compile(r"(\w[\w-]{0,99}/)?\w[\w-]{0,99}", re.ASCII)

_INDEX = "files/ssstats.csv"
_INDEX_FRESH_SECONDS = 24 * 3600
# Matrix Market comes first because it needs no extra; a mirror may hold only one of the three.
_PLACES = "MM/{}.tar.gz", "mat/{}.mat", "RB/{}.tar.gz"


def fetch(name: str) -> tuple[str, Path]:
    """The full name of a matrix, and its file in the cache. Only what is missing is downloaded."""
    misses: list[str] = []
    if "/" in name and (path := _fetch_matrix(name, misses)):
        return name, path
    full_name = _look_up(name)
    if full_name != name and (path := _fetch_matrix(full_name, misses)):
        return full_name, path
    raise DownloadError(f"{full_name} is in the index, but there is no file for it: {misses[-1]}")


def saved_files(name: str) -> list[Path]:
    """The files in the cache that `name` may stand for."""
    places = (place.format(full) for full in _matches(name, _saved_names()) for place in _PLACES)
    return [path for place in places if (path := _folder() / place).is_file()]


def _base_url() -> str:
    url = (os.environ.get("SPARSETILE_COLLECTION_URL") or DEFAULT_URL).strip().rstrip("/")
    if not re.fullmatch(r"https?://[^\s/]\S*", url):
        raise ValueError(f"SPARSETILE_COLLECTION_URL must be an http or https address, not {url!r}")
    return url


def _folder() -> Path:
    return cache_root() / "collection"


def _fetch_matrix(full_name: str, misses: list[str]) -> Path | None:
    """None if the server does not have it. Its answers are then added to `misses`."""
    places = [place.format(full_name) for place in _PLACES]
    for place in places:
        if (_folder() / place).is_file():
            return _folder() / place

    from sparsetile.readers.download import NotOnServerError, download  # HTTP is slow to import

    _check_size(full_name)
    for place in places:
        url, path = f"{_base_url()}/{place}", _folder() / place
        try:
            download(url, path, _verify_matrix)
        except NotOnServerError as error:
            misses.append(str(error))
            continue
        except DownloadError as error:
            raise DownloadError(
                f"{full_name} is not a file here, and could not be downloaded: {error}. "
                f"Fetch {url} by hand, and give its path or save it as {path}"
            ) from None
        return path
    return None


def _check_size(full_name: str) -> None:
    """By the index, if that can be had at the first try: a mirror may have none."""
    with contextlib.suppress(DownloadError):
        _known_names(full_name, retry=False)
    sizes = []
    with contextlib.suppress(OSError, FormatError):
        sizes = _read_index(_folder() / _INDEX).get(full_name, [])
    if len(sizes) == 3:
        with in_file(f"{full_name} is not downloaded"):
            memory.check_matrix((sizes[0], sizes[1]), sizes[2])


def _verify_matrix(path: Path) -> None:
    """An archive's checksum is tested as its stream closes; a MAT file has to be read."""
    with files.open_stream(path) as stream:
        if not stream.on_disk and stream.head[257:262] == b"ustar":
            return
        if not stream.head.startswith(b"MATLAB"):
            raise ContentError("it is neither a compressed archive nor a MAT file")
    with contextlib.suppress(ImportError):  # keep it for when the extra is installed
        files.read_file(path, files.Request())


def _look_up(name: str) -> str:
    known = _known_names(name)
    matches = _matches(name, known)
    if len(matches) > 1:
        raise ValueError(f"{name} is in several groups of the collection: {' or '.join(matches)}")
    if matches:
        return matches[0]
    near = _near(name, known)
    hint = f"; did you mean {', '.join(near)}?" if near else ""
    raise FileNotFoundError(f"{name} is neither a file nor in the SuiteSparse collection{hint}")


def _matches(name: str, known: list[str]) -> list[str]:
    """Letter case matters only where it tells two matrices apart."""
    exact = [full for full in known if f"/{full}".endswith(f"/{name}")]
    return exact or [full for full in known if f"/{full}".lower().endswith(f"/{name}".lower())]


def _near(name: str, known: list[str]) -> list[str]:
    by_name: dict[str, list[str]] = {}
    for full in known:
        by_name.setdefault(full.partition("/")[2].lower(), []).append(full)
    close = difflib.get_close_matches(name.rpartition("/")[2].lower(), by_name, n=4, cutoff=0.7)
    return [full for short in close for full in by_name[short]]


def _known_names(name: str, retry: bool = True) -> list[str]:
    """The index is renewed only when it lacks `name`, and then at most once a day."""
    path = _folder() / _INDEX
    known: list[str] = []
    with contextlib.suppress(OSError, FormatError):
        known = list(_read_index(path))
        if _matches(name, known) or time.time() - path.stat().st_mtime < _INDEX_FRESH_SECONDS:
            return known
    if not known and (saved := _matches(name, _saved_names())):
        known = saved  # fetched by its full name, or by hand: enough when offline

    from sparsetile.readers.download import download

    url = f"{_base_url()}/{_INDEX}"
    try:
        download(url, path, _read_index, retry)
    except DownloadError as error:
        if known:
            return known
        by_hand = _PLACES[0].format(name if "/" in name else f"GROUP/{name}")
        raise DownloadError(
            f"{name} is not a file here, and the collection's index ({url}) could not be "
            f"downloaded: {error}. Fetch {_base_url()}/{by_hand} by hand, and give its path"
        ) from None
    return list(_read_index(path))


def _saved_names() -> list[str]:
    paths = (path for place in _PLACES for path in _folder().glob(place.format("*/*")))
    return sorted({f"{path.parent.name}/{path.name.partition('.')[0]}" for path in paths})


def _read_index(path: Path) -> dict[str, list[int]]:
    """The rows, columns and entries of each matrix. They follow a count and a date, a line each."""
    lines = path.read_text("utf-8-sig", errors="replace").strip().splitlines()
    rows = [line.split(",") for line in lines[2:]]
    if not rows or lines[0].strip() != str(len(rows)):
        raise FormatError(f"{path}: it is not a complete index of the collection")
    sizes = {"/".join(row[:2]): [int(n) for n in row[2:5] if n.isdecimal()] for row in rows}
    # Names become paths in the cache, so no other kind may pass.
    return {name: size for name, size in sizes.items() if "/" in name and NAME.fullmatch(name)}
