"""`tntp:NAME`, against a server of the test's own on loopback."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from distroute import InputError, Scenario
from distroute.io.formats import tntp_download as download
from tests.io.samples import TNTP, content


@pytest.fixture
def server(folder, tmp_path, monkeypatch):
    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            self.server.asked.append(self.path)

    served = folder(TNTP).rename(tmp_path / "Toy-Town")
    digests = {name: hashlib.sha256(text.encode()).hexdigest() for name, text in TNTP.items()}
    monkeypatch.setattr(download, "catalogue", lambda: {"commit": "0", "sha256": {"Toy-Town": digests}})
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.asked, server.folder = [], served
        monkeypatch.setenv("DISTROUTE_TNTP_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("DISTROUTE_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_network_is_fetched_once_with_its_terms(server, run):
    outcome = run("check", "tntp:toytown")
    assert outcome.exit_code == 0
    assert "academic research only. Cite: Transportation Networks" in outcome.stderr
    assert content("tntp:Toy-Town") == content(server.folder)
    assert len(server.asked) == len(TNTP)


def test_a_damaged_cache_is_mended(server):
    (Scenario("tntp:Toy-Town").folder / "a_net.tntp").write_text("damaged")
    assert content("tntp:Toy-Town") == content(server.folder)
    assert server.asked[len(TNTP) :] == ["/Toy-Town/a_net.tntp"]


def test_a_wrong_checksum_keeps_nothing(server, tmp_path):
    (server.folder / "a_net.tntp").write_text("another file")
    with pytest.raises(InputError, match=r"a_net.tntp does not match its checksum"):
        Scenario("tntp:Toy-Town")
    assert not list((tmp_path / "cache").rglob("*.*"))


def test_offline_it_says_what_to_fetch_and_accepts_it(server, tmp_path):
    server.shutdown()
    server.server_close()
    with pytest.raises(InputError, match="by hand") as raised:
        Scenario("tntp:Toy-Town")
    cache = tmp_path / "cache" / "tntp" / "Toy-Town"
    assert all(part in str(raised.value) for part in (str(cache), *(f"/Toy-Town/{name}" for name in TNTP)))
    for name, text in TNTP.items():
        (cache / name).write_text(text)
    assert len(content("tntp:Toy-Town")["links"]) == 3


def test_an_unknown_name_asks_no_server(server):
    with pytest.raises(InputError, match="did you mean tntp:Toy-Town"):
        Scenario("tntp:../ToyTwn")
    assert server.asked == []


def test_the_checksums_are_those_of_the_published_files(data):
    for name, digests in download.catalogue()["sha256"].items():
        for file, digest in digests.items():
            assert (
                hashlib.sha256((data / "networks" / "tntp" / name / file).read_bytes()).hexdigest() == digest
            )
