"""Names, against a small collection served on the loopback interface."""

import http.server
import io
import os
import shutil
import socket
import ssl
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from sparsetile.readers import DownloadError, FormatError, download, read_matrix, read_problem

NAMES = ["Boeing/pwtk", "Boeing/nasa1824", "Nasa/nasa1824", "HB/gone", "../up"]
PWTK, INDEX = "/MM/Boeing/pwtk.tar.gz", "/files/ssstats.csv"
MATRIX = b"%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 7\n"


def index(names):
    rows = "".join(f"{name.replace('/', ',')},1,1,1,1,0,0,1,1,1,a kind,1\n" for name in names)
    return f"{len(names)}\n08-Oct-2020 17:09:58\n{rows}".encode()


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests.append((self.path, self.headers["Range"]))
        fault = server.faults.pop(0) if server.faults and self.path != INDEX else None
        if str(fault).startswith("http"):
            self.send_response(301)
            self.send_header("Location", fault + self.path)
            self.end_headers()
            return
        if fault == "stall":
            server.closing.wait()
            return
        if isinstance(fault, int) or self.path not in server.files:
            self.send_error(fault or 404)
            return
        body = b"<html>Sign in</html>" if fault == "portal" else server.files[self.path]
        resumed = self.headers["Range"] and fault != "no ranges"
        body = body[int(self.headers["Range"][6:-1]) :] if resumed else body
        self.send_response(206 if resumed else 200)
        if fault != "cut unannounced":
            self.send_header("Content-Length", str(2**60 if fault == "huge" else len(body)))
        self.end_headers()
        self.wfile.write({"cut": body[:50], "cut unannounced": body[:-9]}.get(fault, body))

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch, tar):
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.files = {INDEX: index(NAMES), PWTK: tar({"pwtk/pwtk.mtx": MATRIX})}
    server.requests, server.faults, server.closing = [], [], threading.Event()
    server.saved = lambda: [path.name for path in (tmp_path / "cache").rglob("*pwtk*")]
    monkeypatch.setenv("SPARSETILE_COLLECTION_URL", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setenv("SPARSETILE_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(download, "_PAUSES", (0, 0, 0))
    monkeypatch.chdir(tmp_path)
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()
    yield server
    server.closing.set()
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("name", ["Boeing/pwtk", "pwtk", "PWTK"])
def test_a_name_is_downloaded_once(server, name):
    problem = read_problem(name)
    assert (problem.name, problem.A[0, 0]) == ("Boeing/pwtk", 7)
    server.requests.clear()
    assert read_matrix(name)[0, 0] == 7
    assert not server.requests


def test_a_mirror_with_only_mat_files(server):
    file = io.BytesIO()
    scipy.io.savemat(file, {"Problem": {"A": sp.csc_array(np.eye(2))}})
    server.files["/mat/Nasa/nasa1824.mat"] = file.getvalue()
    assert read_matrix("Nasa/nasa1824").nnz == 2


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("nasa1824", ValueError, "Boeing/nasa1824 or Nasa/nasa1824"),
        ("pwtkk", FileNotFoundError, r"did you mean Boeing/pwtk\?"),
        ("HB/pwtk", FileNotFoundError, r"did you mean Boeing/pwtk\?"),
        ("up", FileNotFoundError, "neither a file nor in the SuiteSparse collection$"),
        ("gone", DownloadError, "HB/gone is in the index, but"),
    ],
)
def test_wrong_names(server, name, error, message):
    with pytest.raises(error, match=message):
        read_matrix(name)


@pytest.mark.parametrize(
    "source", ["pwtk.mtx", "./pwtk", "data/pwtk", "a/b/pwtk", "~/pwtk", "a b", Path("pwtk")]
)
def test_a_mistyped_path_is_not_looked_up(server, source):
    os.mkdir("data")
    with pytest.raises(FileNotFoundError, match="No such file"):
        read_matrix(source)
    assert not server.requests


def test_a_file_wins_over_a_name_and_is_suggested(server):
    Path("pwtk").write_bytes(MATRIX.replace(b"7", b"8"))
    assert read_matrix("pwtk")[0, 0] == 8
    with pytest.raises(FileNotFoundError, match=r"did you mean pwtk\?"):
        read_matrix("pwtk.m")
    assert not server.requests


@pytest.mark.parametrize("faults", [[503, 429], ["cut", "cut"], ["cut", "no ranges"], ["stall"]])
def test_retries(server, monkeypatch, faults):
    monkeypatch.setenv("SPARSETILE_TIMEOUT", "0.5" if "stall" in faults else "20")
    server.faults = list(faults)
    assert read_matrix("Boeing/pwtk")[0, 0] == 7
    assert server.requests[2] == (PWTK, "bytes=50-" if "cut" in faults else None)


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ([500] * 4, "answered 500 .*tried 4 times"),
        (["cut", 403], "answered 403"),
        (["portal"], "sent a bad file"),
        (["cut unannounced"], "sent a bad file: .*truncated"),
    ],
)
def test_a_failed_download_leaves_nothing(server, faults, message):
    server.faults = list(faults)
    with pytest.raises(DownloadError, match=f"{message}.*{PWTK} by hand"):
        read_matrix("Boeing/pwtk")
    assert not server.saved()
    assert read_matrix("Boeing/pwtk")[0, 0] == 7


def test_an_error_names_the_host_that_a_redirection_led_to(server, no_real_collection):
    server.faults = [no_real_collection] * 4
    dead, site = no_real_collection.removeprefix("http://"), f"127.0.0.1:{server.server_port}"
    with pytest.raises(DownloadError, match=f"to {dead} .to which {site} redirects") as caught:
        read_matrix("Boeing/pwtk")
    assert "offline" not in str(caught.value)
    server.faults = [f"http://{site}"] * 20
    with pytest.raises(DownloadError, match="redirects in a circle"):
        read_matrix("Boeing/pwtk")


def test_an_error_names_the_proxy(server, monkeypatch, no_real_collection):
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("http_proxy", no_real_collection.replace("//", "//me:secret@"))
    with pytest.raises(DownloadError, match=f"proxy {no_real_collection[7:]}") as caught:
        read_matrix("Boeing/pwtk")
    assert "secret" not in str(caught.value)


def test_a_proxy_that_refuses_is_not_blamed_on_being_offline(server, monkeypatch):
    site = f"127.0.0.1:{server.server_port}"  # it answers 501 to CONNECT
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("https_proxy", f"http://{site}")
    monkeypatch.setenv("SPARSETILE_COLLECTION_URL", f"https://{site}")
    with pytest.raises(DownloadError, match="Tunnel connection failed: 501") as caught:
        read_matrix("Boeing/pwtk")
    assert "offline" not in str(caught.value)


def test_an_unknown_host(server, monkeypatch):
    def unknown(*_):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    with pytest.raises(DownloadError, match=r"the name of 127\S+ is not found"):
        read_matrix("Boeing/pwtk")


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_a_bad_certificate_is_named_and_not_tried_again(server, monkeypatch):
    make = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=mock -keyout key -out cert"
    subprocess.run(make.split(), check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("cert", "key")
    server.socket = context.wrap_socket(server.socket, server_side=True)
    site = f"127.0.0.1:{server.server_port}"
    monkeypatch.setenv("SPARSETILE_COLLECTION_URL", f"https://{site}")
    with pytest.raises(DownloadError, match=f"certificate of {site} is not trusted") as caught:
        read_matrix("Boeing/pwtk")
    assert "offline" not in str(caught.value) and "tried" not in str(caught.value)


@pytest.mark.parametrize("name", ["Boeing/pwtk", "pwtk"])
def test_a_matrix_beyond_memory_is_not_fetched(server, name):
    server.files[INDEX] = index(NAMES).replace(b"pwtk,1,1,1", b"pwtk,9,9,%d" % 10**15)
    with pytest.raises(ValueError, match=r"Boeing/pwtk is not downloaded: .* GiB of memory"):
        read_matrix(name)
    assert server.requests == [(INDEX, None)]


def test_without_an_index_the_length_of_the_file_decides(server):
    del server.files[INDEX]
    server.faults = ["huge"]
    with pytest.raises(ValueError, match="GiB of memory"):
        read_matrix("Boeing/pwtk")
    assert read_matrix("Boeing/pwtk")[0, 0] == 7


def test_an_interrupted_download_leaves_nothing(server, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(download.Progress, "show", interrupt)
    with pytest.raises(KeyboardInterrupt):
        read_matrix("Boeing/pwtk")
    assert not server.saved()


def test_offline(server, monkeypatch, no_real_collection):
    del server.files[INDEX]
    read_matrix("Boeing/pwtk")
    monkeypatch.setenv("SPARSETILE_COLLECTION_URL", no_real_collection)
    assert read_problem("pwtk").name == "Boeing/pwtk"
    for name, place in [("HB/arc130", "HB/arc130"), ("arc130", "GROUP/arc130")]:
        with pytest.raises(DownloadError, match=f"offline.*{no_real_collection}/MM/{place}.tar.gz"):
            read_matrix(name)


def test_a_damaged_or_old_index_is_renewed(server, tar):
    read_matrix("pwtk")
    saved = Path("cache/collection" + INDEX)
    saved.write_bytes(index(NAMES)[:60])
    assert read_matrix("pwtk")[0, 0] == 7
    server.files[INDEX] = index([*NAMES, "New/fresh"])
    server.files["/MM/New/fresh.tar.gz"] = tar({"fresh/fresh.mtx": MATRIX})
    os.utime(saved, (0, 0))
    assert read_problem("fresh").name == "New/fresh"


def test_a_damaged_download_says_how_to_replace_it(server):
    read_matrix("pwtk")
    Path("cache/collection" + PWTK).write_bytes(server.files[PWTK][:-20])
    with pytest.raises(FormatError, match=f"{PWTK}.*delete that file"):
        read_matrix("pwtk")


def test_progress_is_drawn_only_on_a_terminal(server, monkeypatch, capsys):
    read_matrix("Boeing/pwtk")
    assert capsys.readouterr() == ("", "")
    Path("cache/collection" + PWTK).unlink()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    read_matrix("Boeing/pwtk")
    assert "####] 100%" in capsys.readouterr().err


@pytest.mark.parametrize("setting", ["SPARSETILE_TIMEOUT", "SPARSETILE_COLLECTION_URL"])
def test_a_bad_setting_is_named(server, monkeypatch, setting):
    monkeypatch.setenv(setting, "-1")
    with pytest.raises(ValueError, match=setting):
        read_matrix("Boeing/pwtk")
