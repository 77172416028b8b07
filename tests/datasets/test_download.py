import time
from email.utils import formatdate
from types import SimpleNamespace

import pytest

from afgpu.datasets import download
from loopback import listing, physionet

FILES = {"04126.hea": b"header", "04126.dat": bytes(range(250)) * 4, "old/1.dat": b"x"}


def contents(folder):
    return {
        p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()
    }


def test_a_broken_download_resumes_where_it_stopped(cli, tmp_path):
    with physionet({"afdb": FILES}, most=200) as (url, requests):
        assert "04126.dat" in cli("download", "afdb", tmp_path, "--mirror", url, status=1).err
        assert not (tmp_path / "04126.dat").exists()
        requests.clear()
        cli("download", "afdb", tmp_path, "--mirror", url)
    assert requests == [("SHA256SUMS.txt", 0), ("04126.dat", 600), ("04126.dat", 800)]
    assert contents(tmp_path) == FILES


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("left", [b"junk", FILES["04126.dat"]])
def test_whatever_was_left_behind_the_result_is_right(cli, tmp_path, ranges, left):
    (tmp_path / "04126.dat.part").write_bytes(left)
    with physionet({"afdb": FILES}, ranges=ranges) as (url, _):
        cli("download", "afdb", tmp_path, "--mirror", url, "--record", "04126")
    assert contents(tmp_path) == {name: raw for name, raw in FILES.items() if "04126" in name}


@pytest.mark.parametrize(
    ("listed", "cause"), [({"a": b"other"}, "SHA-256"), ({"../a": b"x"}, "outside")]
)
def test_a_wrong_sum_or_path_writes_nothing(cli, tmp_path, listed, cause):
    with physionet({"afdb": {"SHA256SUMS.txt": listing(listed), "a": b"x"}}) as (url, _):
        assert cause in cli("download", "afdb", tmp_path / "in", "--mirror", url, status=1).err
    assert contents(tmp_path) == {}


def test_a_busy_server_is_waited_for_as_it_asks(cli, tmp_path, monkeypatch):
    waits, soon = [], formatdate(time.time() + 60, usegmt=True)
    monkeypatch.setattr(download, "time", SimpleNamespace(sleep=waits.append, time=time.time))
    with physionet({"afdb": {"a.dat": b"x"}}, busy=["7", soon]) as (url, _):
        cli("download", "afdb", tmp_path, "--mirror", url)
    assert waits[0] == 7 and 30 < waits[1] <= 60
    with physionet({"afdb": {"a.dat": b"x"}}, busy=["4000"]) as (url, _):
        assert "in 4000 s" in cli("download", "afdb", tmp_path, "--mirror", url, status=1).err
