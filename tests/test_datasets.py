"""Downloads, against a server on loopback."""

import hashlib
import socket
import stat
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from hybridjax import InputError
from hybridjax.readers import datasets, download

CONTENT = b"date,value\n2020-03-02,1\n" * 100


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        path = self.path.removesuffix("-once") if self.server.requests == 1 else self.path
        if path == "/silent":
            self.rfile.read()  # until the client gives up
            return
        self.send_response({"/missing": 404, "/busy": 503}.get(path, 200))
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        self.wfile.write({"/wrong": CONTENT[::-1], "/short": CONTENT[:50], "/stalled": b"d"}.get(path, CONTENT))
        if path == "/stalled":
            self.rfile.read()

    def log_message(self, *_):
        pass


@pytest.fixture
def pauses(monkeypatch):
    """The seconds that a download would have waited."""
    seconds = []
    monkeypatch.setattr(download.time, "sleep", seconds.append)
    return seconds


@pytest.fixture
def server(monkeypatch, tmp_path, pauses):
    monkeypatch.delenv("HYBRIDJAX_OFFLINE")
    monkeypatch.delenv("HYBRIDJAX_DATA", raising=False)
    monkeypatch.setenv("HYBRIDJAX_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        running.requests = 0
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


def sample(port, path):
    return datasets.Dataset("sample", f"http://127.0.0.1:{port}/{path}", hashlib.sha256(CONTENT).hexdigest(), "")


def test_a_download_is_cached_and_a_damaged_cache_is_replaced(server):
    dataset = sample(server.server_port, "good")
    assert datasets.fetch(dataset).read_bytes() == datasets.fetch(dataset).read_bytes() == CONTENT
    assert server.requests == 1
    datasets.fetch(dataset).write_bytes(b"damaged")
    assert datasets.fetch(dataset).read_bytes() == CONTENT


@pytest.mark.parametrize(("path", "cause"), [("wrong", "wrong SHA-256"), ("short", "cut short"), ("missing", "404")])
def test_a_bad_download_leaves_nothing(server, tmp_path, path, cause):
    with pytest.raises(InputError, match=cause):
        datasets.fetch(sample(server.server_port, path))
    assert not [file for file in tmp_path.rglob("*") if file.is_file()]


@pytest.mark.parametrize("fault", ["busy", "short", "silent", "stalled"])
def test_a_fault_that_passes_is_tried_again(server, monkeypatch, umask, fault):
    monkeypatch.setattr(download, "_TIMEOUT_SECONDS", 1)
    path = datasets.fetch(sample(server.server_port, f"{fault}-once"))
    assert path.read_bytes() == CONTENT
    assert server.requests == 2
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


@pytest.mark.parametrize(("path", "cause", "waits"), [("busy", "503; tried 4", [0.5, 1, 2]), ("missing", "404", [])])
def test_tries_are_few_and_ever_further_apart(server, pauses, path, cause, waits):
    with pytest.raises(InputError, match=cause):
        datasets.fetch(sample(server.server_port, path))
    assert pauses == waits
    assert server.requests == len(waits) + 1


def test_a_tls_error_is_named(server):
    plain_server = datasets.Dataset("sample", f"https://127.0.0.1:{server.server_port}/good", "", "")
    with pytest.raises(InputError, match="TLS error"):
        datasets.fetch(plain_server)


def test_an_unreachable_server(server):
    with socket.socket() as silent:  # bound, so nobody else has the port, but not listening
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"unreachable.*HYBRIDJAX_DATA"):
            datasets.fetch(sample(silent.getsockname()[1], "good"))


def test_the_data_folder_comes_first_and_is_checked(server, tmp_path, monkeypatch):
    (folder := tmp_path / "mine").mkdir()
    (folder / "sample.csv").write_bytes(CONTENT)
    monkeypatch.setenv("HYBRIDJAX_DATA", str(folder))
    assert datasets.fetch(sample(server.server_port, "good")) == folder / "sample.csv"
    (folder / "sample.csv").write_bytes(b"edited")
    with pytest.raises(InputError, match="SHA-256"):
        datasets.fetch(sample(server.server_port, "good"))
    assert server.requests == 0


def test_the_pinned_hashes_are_those_of_the_real_files(data):
    assert [datasets.fetch(dataset).parent for dataset in datasets.DATASETS.values()] == [data] * 4
