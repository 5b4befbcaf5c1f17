"""Fetching, from a loopback server that stands in for the repository."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.pseudopotentials import dojo
from tests.systems.crystal.cases import pair
from tests.systems.crystal.upf_files import upf_text

CONTENT = upf_text("Al", "gth-pbe", "pbe").encode()
PATH = "/dojo.nc.sr.pbe.v0_4_1.standard.upf/Al.upf"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        self.send_response(503 if len(self.server.asked) <= self.server.failures else 200)
        self.end_headers()
        self.wfile.write(self.server.content)


@pytest.fixture
def server(tmp_path, monkeypatch):
    entry = dojo.Entry(hashlib.sha256(CONTENT).hexdigest(), {"low": 3.0, "normal": 4.0})
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.content, server.failures = [], CONTENT, 0
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(dojo, "ADDRESS", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(dojo, "entries", lambda: {("dojo-pbe", "Al"): entry})
        monkeypatch.setattr("pooch.core.time", SimpleNamespace(sleep=lambda seconds: None))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        monkeypatch.delenv("EDFT_JAX_PSEUDOPOTENTIALS", raising=False)
        yield server
        server.shutdown()


def cutoff_of(hint, source="dojo-pbe"):
    keywords = {"pseudopotential": source}
    return assemble(pair(), hint, **keywords).energy.layout.cutoff


def test_each_element_is_fetched_once_and_brings_its_cutoffs(server, tmp_path):
    assert (cutoff_of("normal"), cutoff_of("LOW")) == (4, 3)
    assert server.asked == [PATH]
    assert cutoff_of("normal", tmp_path / "edft-jax/pseudopotentials/dojo-pbe") == 4


def test_a_passing_failure_is_tried_again(server):
    server.failures = 2
    assert dojo.fetch("dojo-pbe", "Al").read_bytes() == CONTENT
    assert server.asked == [PATH] * 3


def test_a_shared_folder_stays_readable_and_keeps_an_edited_file(server, tmp_path, monkeypatch):
    monkeypatch.setenv("EDFT_JAX_PSEUDOPOTENTIALS", str(tmp_path))
    (tmp_path / "dojo-pbe").mkdir()
    (tmp_path / "dojo-pbe").chmod(0o750)
    path = dojo.fetch("dojo-pbe", "Al")
    assert path.stat().st_mode & 0o777 == 0o640
    path.write_text("edited")
    with pytest.raises(OSError, match="wrong checksum"):
        dojo.fetch("dojo-pbe", "Al")
    assert path.read_text() == "edited"


def test_a_download_with_the_wrong_checksum_is_not_kept(server, tmp_path):
    server.content = CONTENT.replace(b"From", b"from")
    with pytest.raises(OSError, match="SHA256"):
        cutoff_of("normal")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_offline_the_message_says_which_file_to_put_where(server, tmp_path, monkeypatch):
    server.shutdown()
    server.server_close()
    monkeypatch.setenv("EDFT_JAX_PSEUDOPOTENTIALS", str(tmp_path))
    place = tmp_path / "dojo-pbe" / "Al.upf"
    with pytest.raises(OSError, match="not in the cache") as refusal:
        cutoff_of("normal")
    assert f"Download {dojo.ADDRESS}{PATH} and save it as {place}" in str(refusal.value)
    place.write_bytes(CONTENT[:-100])
    with pytest.raises(OSError, match="wrong checksum"):
        cutoff_of("normal")
    place.write_bytes(CONTENT)
    assert cutoff_of("normal") == 4


def test_the_list_covers_the_three_tables():
    tables = [table for table, _ in dojo.entries()]
    assert [tables.count(table) for table in dojo.TABLES] == [72, 72, 70, 0, 0]
    assert len({entry.checksum for entry in dojo.entries().values()}) == len(tables)
    with pytest.raises(ValueError, match="dojo-pbe has no pseudopotential for U"):
        dojo.fetch("dojo-pbe", "U")


def test_a_fully_relativistic_file_is_fetched_once_and_a_scalar_table_is_refused(server):
    settings = {"kpts": (1, 1, 1), "spin_orbit": True}
    with pytest.raises(ValueError, match="dojo-pbe is scalar-relativistic"):
        assemble(pair(), "low", pseudopotential="dojo-pbe", **settings)
    server.content = upf_text("Al", "gth-soc-pbe", "pbe", spin_orbit=True).encode()
    for _ in range(2):
        energy = assemble(pair(), "low", pseudopotential="dojo-pbe-fr", **settings).energy
    assert server.asked == [PATH, "/dojo.nc.fr.pbe.v0_4.standard.upf/Al.upf"]
    assert (energy.spin.has_spinors, energy.layout.cutoff) == (True, 3.0)
