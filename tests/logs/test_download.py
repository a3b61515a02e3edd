"""Fetching a public log, from a server on loopback that has an invented one."""

import contextlib
import hashlib
import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from desalloc_gym.logs import LogError
from desalloc_gym.logs.public import fetching
from desalloc_gym.logs.public.catalogue import DATA_SETS, File

MINUTES = b"minute,count\n1995-07-01 00:00:00,3\n1995-07-30 00:00:00,50\n1995-08-04 00:01:00,2\n"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty one, and a catalogue in which the web log is the invented one."""
    (file := tmp_path / "minutes.csv").write_bytes(MINUTES)
    files = (File("owner/repository/commit", file.name, len(MINUTES), hashlib.sha256(MINUTES).hexdigest()),)
    jobs_hash = fetching.jobs_hash(fetching.prepare("web", [file]))
    monkeypatch.setitem(DATA_SETS, "web", DATA_SETS["web"]._replace(files=files, jobs_hash=jobs_hash))
    monkeypatch.setenv("DESALLOC_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.delenv("DESALLOC_DATA", raising=False)
    return tmp_path / "cache"


@pytest.fixture
def server(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.asked.append(self.path)
            if self.server.first:
                return self.answer_without_end(*self.server.first.pop(0))
            status, body = self.server.answer
            self.send_response(status)
            self.send_header("Content-Length", str(len(MINUTES)))
            self.end_headers()
            self.wfile.write(body)

        def answer_without_end(self, status, headers):
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            with contextlib.suppress(ConnectionError):
                for _ in range(2**12):
                    self.wfile.write(bytes(2**16))
                self.server.read_to_the_end = True

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as served:
        served.answer, served.asked, served.first, served.read_to_the_end = (200, MINUTES), [], [], False
        monkeypatch.setenv("DESALLOC_MIRROR", f"http://127.0.0.1:{served.server_port}")
        threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
        yield served
        served.shutdown()


def kept(cache):
    return [path.name for path in cache.rglob("*") if path.is_file() and path.stat().st_size]


def test_a_log_is_downloaded_once_and_again_if_its_file_is_damaged(cache, server, desalloc, caplog):
    assert "not fetched yet" in desalloc("data", "list", "web")[1]
    (row,) = json.loads(desalloc("data", "fetch", "RealWeb-v0", "--json")[1])["logs"]
    path = fetching.prepared_file("web")
    assert (row["jobs"], row["prepared"]) == (5, str(path))
    assert (fetching.public_log("web").arrival // 60).tolist() == [0, 0, 0, *[27 * 1440 + 1] * 2]
    assert server.asked == ["/owner/repository/commit/minutes.csv"]
    path.write_bytes(path.read_bytes()[:-30])
    assert (len(fetching.public_log("web").arrival), len(server.asked)) == (5, 2)
    assert DATA_SETS["web"].credit in caplog.text


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((200, MINUTES.replace(b",3", b",4")), "SHA-256 is not that of the published file"),
        ((200, MINUTES[:40]), "the transfer was cut short"),
        ((404, MINUTES), "the server answered 404"),
    ],
)
def test_a_failed_download_says_why_and_leaves_nothing(cache, server, desalloc, answer, message):
    server.answer = answer
    status, _, error = desalloc("data", "fetch", "web")
    assert (status, message in " ".join(error.split()), kept(cache)) == (2, True, [])
    server.answer = 200, MINUTES
    assert desalloc("data", "fetch", "web")[0] == 0


@pytest.fixture
def waits(monkeypatch):
    monkeypatch.setattr("urllib3.util.retry.time.sleep", (waits := []).append)
    return waits


def test_a_busy_server_is_asked_again_when_it_says_and_a_redirect_is_followed(cache, server, waits, caplog):
    server.first = [(429, {"Retry-After": "7"}), (503, {}), (302, {"Location": "/moved"})]
    assert len(fetching.public_log("web").arrival) == 5
    assert (waits, server.asked[3:], server.read_to_the_end) == ([7, 1], ["/moved"], False)
    assert "a wait of 7 s" in caplog.text


@pytest.mark.parametrize(
    ("answer", "message", "requests"),
    [
        ((200, {}), f"at most {len(MINUTES)} bytes", 1),
        ((429, {"Retry-After": "1"}), "the server answered 429", 5),
        ((429, {"Retry-After": "3600"}), "a wait of 60 minutes", 1),
        ((503, {"Retry-After": "Fri, 31 Dec 2100 23:59:59 GMT"}), "minutes or more", 1),
        ((429, {"Retry-After": "soon"}), "Retry-After", 1),
    ],
)
def test_a_server_cannot_keep_a_download_going(cache, server, waits, answer, message, requests):
    server.first = [answer] * 9
    with pytest.raises(LogError, match=message):
        fetching.public_log("web")
    assert (len(server.asked), server.read_to_the_end, kept(cache)) == (requests, False, [])


def test_with_no_network_the_message_says_how_to_do_without(cache, monkeypatch):
    with socket.socket() as unanswered, pytest.raises(LogError, match=r"cannot be reached.*DESALLOC_DATA"):
        unanswered.bind(("127.0.0.1", 0))
        monkeypatch.setenv("DESALLOC_MIRROR", f"http://127.0.0.1:{unanswered.getsockname()[1]}")
        fetching.public_log("web")
    assert kept(cache) == []


def test_a_file_at_hand_is_accepted_only_if_it_has_the_published_jobs(cache, server, monkeypatch, tmp_path):
    monkeypatch.setenv("DESALLOC_DATA", str(tmp_path))
    for content, fault in ((MINUTES.replace(b",3", b",4"), "not the published ones"), (b"\0", "cannot be read")):
        (tmp_path / "minutes.csv").write_bytes(content)
        with pytest.raises(LogError, match=f"{fault}.*Replace or remove"):
            fetching.public_log("web")
    assert kept(cache) == []
    (tmp_path / "minutes.csv").write_bytes(MINUTES.replace(b"\n", b"\r\n"))
    assert (len(fetching.public_log("web").arrival), server.asked) == (5, [])
