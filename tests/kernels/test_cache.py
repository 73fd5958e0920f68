import itertools
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from sparsetile.kernels.support import cache
from sparsetile.kernels.support.system import Linux


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARSETILE_CACHE_DIR", str(tmp_path / "cache"))
    cache.store("entry", b"code")
    assert cache.load("entry") == b"code"
    return tmp_path / "cache" / "code"


def test_where_it_is(monkeypatch, tmp_path):
    monkeypatch.delenv("SPARSETILE_CACHE_DIR", raising=False)
    monkeypatch.setattr(cache, "system", Linux())
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.cache_root() == tmp_path / "sparsetile"


def test_any_damage_is_a_miss_and_is_mended(folder):
    whole = (folder / "entry").read_bytes()
    cut = (whole[:length] for length in range(len(whole)))
    flipped = (whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :] for k in range(len(whole)))
    for damaged in (*cut, *flipped, whole + b"\0"):
        (folder / "entry").write_bytes(damaged)
        assert cache.load("entry") is None
    cache.store("entry", b"code")
    assert cache.load("entry") == b"code"


def test_an_entry_under_another_name_is_a_miss(folder):
    (folder / "entry").rename(folder / "other")
    assert cache.load("other") is None


def test_it_is_private_whatever_the_umask(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARSETILE_CACHE_DIR", str(tmp_path))
    umask = os.umask(0)
    try:
        cache.store("entry", b"code")
    finally:
        os.umask(umask)
    assert [path.stat().st_mode & 0o777 for path in sorted(tmp_path.rglob("*"))] == [0o700, 0o600]


@pytest.mark.parametrize(("name", "mode"), [(".", 0o770), (".", 0o707), ("entry", 0o666)])
def test_what_others_can_write_is_not_loaded(folder, name, mode):
    (folder / name).chmod(mode)
    assert cache.load("entry") is None


def test_another_user_s_folder_is_left_alone(folder, monkeypatch):
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    cache.store("more", b"code")
    assert cache.load("entry") is None
    assert os.listdir(folder) == ["entry"]


@pytest.mark.parametrize("step", ["open", "replace", "utime"])
def test_a_read_only_or_full_disk_is_still_read(folder, monkeypatch, step):
    """The calls themselves fail, because permissions do not bind root."""

    def refuse(*args, **keywords):
        raise OSError(30, "Read-only file system")

    os.utime(folder / "entry", (0, 0))
    with monkeypatch.context() as patch:
        patch.setattr(os, step, refuse)
        cache.store("more", b"code")
        assert cache.load("entry") == b"code"
    assert set(os.listdir(folder)) == ({"entry", "more"} if step == "utime" else {"entry"})


def test_a_folder_that_cannot_be_made_is_bypassed(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("SPARSETILE_CACHE_DIR", str(tmp_path / "file" / "cache"))
    cache.store("entry", b"code")
    assert cache.load("entry") is None


def test_readers_never_see_half_an_entry(folder):
    payloads = [bytes([k]) * 50_000 for k in range(4)]

    def write_and_read(payload):
        for _ in range(40):
            cache.store("entry", payload)
            assert cache.load("entry") in payloads

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write_and_read, payloads))
    assert os.listdir(folder) == ["entry"]


def test_the_entries_unused_for_longest_make_room(folder, monkeypatch):
    (folder / "entry").unlink()
    for age, name in enumerate("abcde"):
        cache.store(name, bytes(1000))
        os.utime(folder / name, (0, 1000 - age))
    cache.load("e")
    monkeypatch.setattr(cache, "_MOST_BYTES", 3500)
    monkeypatch.setattr(cache, "_stores", itertools.count())
    cache.store("new", bytes(1000))
    assert sorted(os.listdir(folder)) == ["a", "e", "new"]
