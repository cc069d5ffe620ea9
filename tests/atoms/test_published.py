import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import model_files as model
import pytest

from ksfem import cli
from ksfem.atoms import download, published
from ksfem.atoms.library import load, remarks
from ksfem.atoms.published import TABLES
from ksfem.errors import InputError, KsfemWarning

DOJO = TABLES["dojo"].folders
SILICON = f"{DOJO['pbe']}/Si.upf"
FILES = {
    SILICON: model.upf_2().encode(),
    f"{DOJO['pw92']}/Si.upf": model.upf_2(functional="SLA PW").encode(),
}
PINNED = published.checksums


class Handler(BaseHTTPRequestHandler):
    """Serves FILES, after one request for each of the server's `faults`."""

    def do_GET(self):
        self.server.asked.append(self.path[1:])
        fault = self.server.faults.pop(0) if self.server.faults else None
        content = FILES.get(self.path[1:])
        if fault == "silent":
            self.server.finished.wait()
        elif content is None or fault == "busy":
            self.send_error(503 if fault else 404)
        else:
            self.send_response(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(
                {"cut": content[:999], "other": content.swapcase()}.get(fault, content)
            )

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    """It stands in for the public address too, so that no test can leave the machine."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as made:
        made.asked, made.faults, made.finished = [], [], threading.Event()
        made.address = f"http://127.0.0.1:{made.server_port}"
        monkeypatch.setattr(download, "PUBLIC", made.address)
        monkeypatch.setattr(download, "folder", lambda: tmp_path / "cache")
        sums = {name: hashlib.sha256(content).hexdigest() for name, content in FILES.items()}
        monkeypatch.setattr(published, "checksums", lambda: sums)
        monkeypatch.delenv(download.MIRROR, raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.chdir(tmp_path)
        threading.Thread(target=made.serve_forever, args=(0.01,), daemon=True).start()
        yield made
        made.finished.set()
        made.shutdown()


def silicon():
    return TABLES["dojo"].file("Si", "pbe")


def test_a_table_is_fetched_once_and_cited(server):
    for _ in range(2):
        pseudos, xc = load(["Si", "H"], ["dojo", "gth"], None)
    assert server.asked == [SILICON]
    assert (xc.name, pseudos["Si"].source, pseudos["H"].source) == ("pbe", "dojo", "gth")
    assert "van Setten" in remarks(pseudos, spin=False)[0]


def test_the_table_follows_the_functional():
    assert load(["Si"], ["dojo"], "pw92")[0]["Si"].functional == "pw92"
    assert load(["Si"], ["dojo:xc=lda"], None)[1].name == "pw92"
    with pytest.warns(KsfemWarning, match="uses blyp.*made with pbe"):
        load(["Si"], ["dojo"], "blyp")
    with pytest.raises(InputError, match="no pbesol potential for Si"):
        load(["Si"], ["dojo"], "pbesol")
    with pytest.raises(InputError, match="dojo lacks it.*C=gth"):
        load(["C"], ["dojo"], None)


def test_a_folder_of_the_same_name_is_still_a_folder(server, tmp_path):
    (tmp_path / "dojo").mkdir()
    (tmp_path / "dojo" / "mine.upf").write_bytes(FILES[SILICON])
    assert load(["Si"], ["dojo"], None)[0]["Si"].source == "mine.upf"
    assert not server.asked


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        (["cut", "cut"], "the connection was cut"),
        (["other"], "checksum .* is wrong"),
        (["busy"], "answers 503"),
        (["silent"], "timed out"),
    ],
)
def test_a_failed_download_says_why_and_leaves_nothing(server, monkeypatch, faults, cause):
    server.faults += faults
    with monkeypatch.context() as patch:
        if faults == ["silent"]:
            patch.setattr(download, "PATIENCE", 0.1)
        with pytest.raises(download.DownloadError, match=f"{cause}.*MIRROR.*ksfem fetch"):
            silicon()
    assert not download.folder().exists()
    assert silicon().read_bytes() == FILES[SILICON]


def test_one_cut_connection_and_a_damaged_cache_are_mended(server):
    server.faults.append("cut")
    silicon().write_bytes(FILES[SILICON][:-1])
    assert silicon().read_bytes() == FILES[SILICON]
    assert len(server.asked) == 3


@pytest.mark.parametrize("place", [SILICON, f"pseudos/{SILICON}", "Si.upf"])
def test_a_folder_is_a_mirror_and_nothing_else_is_asked(server, monkeypatch, tmp_path, place):
    monkeypatch.setenv(download.MIRROR, "my #1 mirror")
    with pytest.raises(download.DownloadError, match="no such file. Check KSFEM_PSEUDO_MIRROR"):
        silicon()
    path = tmp_path / "my #1 mirror" / place
    path.parent.mkdir(parents=True)
    path.write_bytes(FILES[SILICON])
    assert silicon().read_bytes() == FILES[SILICON]
    assert not server.asked


def test_fetch_fills_the_cache_from_an_address(server, monkeypatch, capsys):
    monkeypatch.setattr(download, "PUBLIC", f"{server.address}/elsewhere")
    monkeypatch.setenv(download.MIRROR, f"{server.address}/")
    assert cli.main(["fetch", "dojo", "si", "--xc", "pbe"]) == 0
    assert server.asked == [SILICON]
    server.faults.append("other")
    assert cli.main(["fetch"]) == 3
    assert cli.main(["fetch"]) == 0
    assert all((download.folder() / name).read_bytes() == FILES[name] for name in FILES)
    assert cli.main(["fetch", "dojoo"]) == 2
    said = capsys.readouterr()
    assert "van Setten" in said.out
    assert "checksum" in said.err
    assert "Traceback" not in said.err


def test_every_folder_has_its_checksums(monkeypatch):
    monkeypatch.setattr(published, "checksums", PINNED)
    sizes = [len(table.elements(xc)) for table in TABLES.values() for xc in table.folders]
    assert sizes == [72, 72, 70, 69, 69, 86, 86, 86]


@pytest.mark.realdata
@pytest.mark.parametrize(("folder", "xc"), [("dojo_pbe", "pbe"), ("dojo_lda", "pw92")])
def test_the_pinned_checksums_are_those_of_real_files(monkeypatch, data_dir, folder, xc):
    monkeypatch.setattr(published, "checksums", PINNED)
    monkeypatch.setenv(download.MIRROR, str(data_dir / "pseudo" / folder))
    assert load(["O"], ["dojo"], xc)[0]["O"].functional == xc
