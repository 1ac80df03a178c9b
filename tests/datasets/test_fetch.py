"""Fetching public tables, from a local server that holds made-up sources."""

import dataclasses
import hashlib
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path, PurePosixPath

import pandas as pd
import pytest
from helpers import real_path

from skrel import datasets
from skrel.datasets import _cache, fetch_device_n
from skrel.datasets.__main__ import main
from skrel.datasets._recipes import RECIPES

HEADING = "lower,upper,censoring,count"
#: For each recipe, a source with the real one's layout and quirks, and the table that it means.
MADE_UP = {
    "bearing_cage": (
        'a = """Km,Mode\n1,A\n"""\nb = """Hours,Censoring Indicator,Count\n'
        '7,Censored,30\n9,Failed,1"""\n',
        f"{HEADING}\n7,,right,30\n9,9,exact,1\n",
    ),
    "circuit_packs": (
        "HoursL\tHoursU\tEvent\tTruncCode\tTruncTime\tCount\tVendor\n3\t3\tLeft\t1\t0\t2\tA\n"
        "40\t60\tInterval\t3\t40\t5\tB\n60\t60\tSuspended\t3\t40\t70\tB\n\n",
        f"vendor,{HEADING},entry\nA,0,3,left,2,0\nB,40,60,interval,5,40\nB,60,,right,70,40\n",
    ),
    "device_n": (
        "Months\tEvent\tCounts\n5\tRight\t900\n4\tLeft\t0\n5\tLeft\t17\n",
        f"{HEADING}\n5,,right,900\n0,4,left,0\n0,5,left,17\n",
    ),
    "heat_exchanger": (
        "Lower Upper Event Count Plant\n4 4 Left 3 P\n4 6 Interval 1 P\n6 6 Right 8 Q\n",
        f"plant,{HEADING}\nP,0,4,left,3\nP,4,6,interval,1\nQ,6,,right,8\n",
    ),
    "lfp1370": (
        "Hours\tEvent\tCount\n.35\tFailure\t3.\n80.\tCensored\t55.\n",
        f"{HEADING}\n0.35,0.35,exact,3\n80,,right,55\n",
    ),
    "shock_absorber": (
        "\tMiles\tMode\t\tEvent\n\t500\tMode2\t\tFailure\n\t800\tCensored\tCensored\n",
        f"mode,{HEADING}\nMode2,500,500,exact,1\nCensored,800,,right,1\n",
    ),
    "transformers": (
        "time,event,entry\n8.25,1.0,3.0\n11.0,0.0,0.0\n",
        "time,failed,entry\n8.25,1,3\n11,0,0\n",
    ),
    "turbine_wheel": (
        "Hours\tEvent\t\tCount\n3\tRight\t6\n7\tLeft\t2\n",
        f"{HEADING}\n3,,right,6\n0,7,left,2\n",
    ),
}
SOURCE, TABLE = (text.encode() for text in MADE_UP["device_n"])
ROUTE = f"/{RECIPES['device_n'].source}"
PUBLISHED = dict(RECIPES)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        page = self.server.pages.get(self.path)
        if page is None:
            self.send_error(404)
        elif callable(page):
            page(self)
        else:
            self.answer(page, len(page))

    def answer(self, content, length):
        self.send_response(200)
        self.send_header("Content-Length", str(length))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *arguments):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch):
    """Every recipe points here, so that no test can reach a real address."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.pages, server.asked, server.finished = {}, [], threading.Event()
        for name, (source, table) in MADE_UP.items():
            checksum = hashlib.sha256(table.encode()).hexdigest()
            monkeypatch.setitem(RECIPES, name, dataclasses.replace(RECIPES[name], sha256=checksum))
            server.pages[f"/{RECIPES[name].source}"] = source.encode()
        monkeypatch.setattr(_cache, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.finished.set()
        server.shutdown()


@pytest.mark.parametrize("name", [name for name in datasets.__all__ if name.startswith("fetch_")])
def test_a_table_is_converted_and_downloaded_only_once(name, server, tmp_path):
    fetch, key, home = getattr(datasets, name), name.removeprefix("fetch_"), tmp_path / "a" / "b"
    table = fetch(data_home=home)
    assert (home / RECIPES[key].file).read_bytes() == MADE_UP[key][1].encode()
    pd.testing.assert_frame_equal(table, pd.read_csv(home / RECIPES[key].file))
    pd.testing.assert_frame_equal(table, fetch(data_home=str(home)))
    pd.testing.assert_frame_equal(table, fetch(data_home=home, download_if_missing=False))
    assert len(server.asked) == 1


def test_the_folder_is_the_argument_or_the_variable_or_at_home(monkeypatch, tmp_path):
    for variable in "HOME", "USERPROFILE":
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.setenv("SKREL_DATA", str(tmp_path / "variable"))
    fetch_device_n(data_home="~/argument")
    fetch_device_n()
    monkeypatch.delenv("SKREL_DATA")
    fetch_device_n()
    folders = {path.parent.name for path in tmp_path.glob("*/device_n.csv")}
    assert folders == {"argument", "variable", "skrel_data"}


def test_nothing_is_downloaded_or_written_when_that_is_forbidden(server, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"download_if_missing=True.*DeviceN\.txt"):
        fetch_device_n(data_home=tmp_path / "new", download_if_missing=False)
    assert server.asked == list(tmp_path.iterdir()) == []


def test_a_source_saved_by_hand_on_windows_needs_no_network(server, tmp_path):
    (tmp_path / "DeviceN.txt").write_bytes(b"\xef\xbb\xbf" + SOURCE.replace(b"\n", b"\r\n"))
    fetch_device_n(data_home=tmp_path, download_if_missing=False)
    assert (tmp_path / "device_n.csv").read_bytes() == TABLE
    assert server.asked == []


def test_a_wrong_source_saved_by_hand_is_named(tmp_path):
    (tmp_path / "DeviceN.txt").write_text("<html>Not the raw file</html>")
    with pytest.raises(OSError, match=r"DeviceN\.txt is not laid out.*Delete it"):
        fetch_device_n(data_home=tmp_path)


@pytest.mark.parametrize("content", [b"", TABLE[:-4], TABLE.replace(b"17", b"18")])
def test_a_damaged_cache_is_kept_and_the_remedy_works(content, tmp_path):
    path = tmp_path / "device_n.csv"
    path.write_bytes(content)
    with pytest.raises(OSError, match=r"damaged or was edited.*Delete or move it"):
        fetch_device_n(data_home=tmp_path)
    assert path.read_bytes() == content
    path.unlink()
    assert fetch_device_n(data_home=tmp_path)["count"].tolist() == [900, 0, 17]


@pytest.mark.parametrize(
    ("page", "message"),
    [
        (None, "Could not download.*404"),
        (lambda handler: None, "Could not download"),
        (lambda handler: handler.answer(SOURCE[:-2], len(SOURCE)), "SHA-256.*cut short"),
        (SOURCE.replace(b"17", b"18"), "SHA-256"),
    ],
    ids=["missing", "hung up", "cut short", "altered"],
)
def test_a_failed_download_leaves_nothing_behind(page, message, server, tmp_path):
    server.pages[ROUTE] = page
    with pytest.raises(OSError, match=f"{message}.*download it yourself"):
        fetch_device_n(data_home=tmp_path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("page", [b"", b"<html>\n<p>Please sign in</p>\n", bytes(range(256))])
def test_every_recipe_refuses_a_page_that_is_not_its_source(page, server, tmp_path):
    server.pages = dict.fromkeys(server.pages, page)
    for recipe in RECIPES.values():
        with pytest.raises(OSError, match="a proxy may have answered"):
            _cache.fetch(recipe, tmp_path, download_if_missing=True)


def test_a_silent_server_times_out(server, monkeypatch, tmp_path):
    monkeypatch.setattr(_cache, "TIMEOUT_SECONDS", 0.05)
    server.pages[ROUTE] = lambda handler: server.finished.wait(10)
    with pytest.raises(OSError, match=r"timed out.*Try again"):
        fetch_device_n(data_home=tmp_path)


def test_an_answer_is_read_only_up_to_a_limit(server, monkeypatch):
    monkeypatch.setattr(_cache, "MAX_BYTES", 9)
    assert _cache._download(RECIPES["device_n"].address, "") == SOURCE[:9]


def test_a_folder_that_cannot_be_made_is_explained(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=r"Could not write.*data_home"):
        fetch_device_n(data_home=tmp_path / "file")


def test_a_full_disk_leaves_no_part_of_a_table(monkeypatch, tmp_path):
    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space left"):
        fetch_device_n(data_home=tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_fetches_at_the_same_time_share_a_folder(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        sizes = set(pool.map(lambda _: len(fetch_device_n(data_home=tmp_path)), range(4)))
    assert sizes == {3}
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [TABLE]


def test_the_command_goes_on_past_a_lost_source_and_resumes(server, tmp_path, capsys):
    del server.pages[ROUTE]
    assert main([str(tmp_path)]) == 1
    assert "DeviceN.txt" in capsys.readouterr().err
    server.pages[ROUTE], server.asked = SOURCE, []
    assert main([str(tmp_path)]) == 0
    assert server.asked == [ROUTE]
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {
        recipe.file: MADE_UP[name][1] for name, recipe in RECIPES.items()
    }


def test_importing_skrel_does_not_load_the_recipes():
    code = "import sys, skrel; sys.exit('skrel.datasets._cache' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("recipe", PUBLISHED.values(), ids=PUBLISHED)
def test_a_source_is_pinned_to_a_commit_and_is_in_the_manual(recipe):
    manual = (Path(__file__).parents[2] / "docs/datasets.md").read_text(encoding="utf-8")
    owner, repository, commit, *path = PurePosixPath(recipe.source).parts
    assert len(bytes.fromhex(commit)) == 20
    assert f"github.com/{owner}/{repository}/blob/{commit}/{'/'.join(path)}" in manual


@pytest.mark.parametrize("recipe", PUBLISHED.values(), ids=PUBLISHED)
def test_a_checksum_is_that_of_the_table_the_other_tests_read(recipe):
    assert recipe.matches(real_path(recipe.file).read_bytes())
