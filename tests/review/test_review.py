"""The review page in a real browser, against a server of the test's own on the loopback address."""

import http.client
import json
import re
import shutil
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect

import afgpu
from helpers import ROOT, ecg, python, record, rows, with_pause
from reviewing import reviewing

HOSTILE = "=<img src=x onerror=alert(1)>"


def ask(address, path="", body=None, **headers):
    parts = urlsplit(address)
    connection = http.client.HTTPConnection("127.0.0.1", parts.port, timeout=120)
    connection.request(
        "POST" if body else "GET",
        path if path[:1] == "/" else parts.path + path,
        body and json.dumps(body),
        headers,
    )
    response = connection.getresponse()
    text = response.read().decode()
    connection.close()
    return response.status, json.loads(text) if text[:1] == "{" else text


@pytest.fixture
def results(cli, tmp_path, monkeypatch):
    header = record(tmp_path / "in/a", ecg(600, af=[(100, 200), (300, 420)], bpm=60))
    header.rename(header.with_name(f"{HOSTILE}.hea"))
    record(tmp_path / "in/b")
    monkeypatch.chdir(tmp_path)
    cli("score", "in", "--out", "out")
    monkeypatch.chdir(ROOT)
    return tmp_path / "out"


def test_reject_move_an_edge_restart_and_evaluate(page, results):
    tables, file = (
        {path: path.read_bytes() for path in results.iterdir()},
        results / "corrections.csv",
    )
    with reviewing(results) as address:
        page.goto(address)
        page.click(f"#recordings >> text={HOSTILE}")
        expect(page.locator("#name")).to_have_text(HOSTILE)
        page.click("#items >> text=/0:01:[34]/")
        page.keyboard.press("ArrowRight")
        expect(page.locator("#reasons")).to_contain_text("No P wave before")
        page.keyboard.press("f")
        expect(page.locator("#items")).to_contain_text("✓ flutter")
        page.keyboard.press("u")
        expect(page.locator("#episodes")).to_have_text("2")
        assert rows(file) == []
        page.keyboard.press("r")
        expect(page.locator("#episodes")).to_have_text("1")

        page.click("#items >> text=/0:0(4:5|5:0)/")
        page.keyboard.press("s")
        expect(page.locator("#time")).to_have_value(re.compile("0:04:5[3-6]"))
        page.wait_for_load_state("networkidle")
        box, before = page.locator("#strip").bounding_box(), page.inner_text("#burden")
        page.mouse.move(middle := box["x"] + 20 + box["width"] / 2, box["y"] + 10)
        page.mouse.down()
        page.mouse.move(middle + 300, box["y"] + 10, steps=4)
        page.mouse.up()
        expect(page.locator("#burden")).not_to_have_text(before)
        burden = page.inner_text("#burden")
    rejected, trimmed, kept = saved = rows(file)
    assert [row["label"] for row in saved] == ["not_af", "not_af", "af"]
    assert float(kept["start_s"]) - float(trimmed["start_s"]) == pytest.approx(3, abs=0.6)
    assert burden == f"{(float(kept['end_s']) - float(kept['start_s'])) / 600:.1%}"

    with reviewing(results) as address:
        page.goto(address)
        page.click(f"#recordings >> text={HOSTILE}")
        expect(page.locator("#burden")).to_have_text(burden)
    assert all(path.read_bytes() == content for path, content in tables.items())
    (found,) = afgpu.evaluate(file).predictions.itertuples()
    false_s = sum(float(row["end_s"]) - float(row["start_s"]) for row in (rejected, trimmed))
    assert (found.false_af_s, found.missed_af_s, found.not_af_s) == pytest.approx(
        (false_s, 0, 0), abs=0.01
    )
    assert afgpu.train(file, init="transparent", epochs=1).provenance["examples"].keys() == {
        "af",
        "not_af",
    }


def test_an_event_is_listed_and_a_click_goes_there(page, tmp_path):
    with reviewing(record(tmp_path / "r", with_pause(200, 130, 5, p_waves=True)[0])) as address:
        page.goto(address)
        page.click("#events >> text=Pause")
        expect(page.locator("#selection")).to_have_text(re.compile("0:02:(09|10).* to 0:02:1[56]"))
        expect(page.locator("#time")).to_have_value(re.compile("0:02:0[5-9]"))


def test_an_episode_is_added_by_keyboard_to_one_recording(page, tmp_path):
    with reviewing(
        record(tmp_path / "r", ecg(100, bpm=60)), "--out", tmp_path / "mine.csv"
    ) as address:
        page.goto(address)
        expect(page.locator("#reasons")).to_contain_text("A P wave before")
        for key in "..n" + "." * 15 + "n..]":
            page.keyboard.press(key)
        expect(page.locator("#burden")).to_have_text(re.compile(r"1[67]\.\d%"))
    (row,) = rows(tmp_path / "mine.csv")
    beats = afgpu.score(tmp_path / "r").beats.round(3)
    assert (float(row["start_s"]), float(row["end_s"]), row["label"]) == (beats[2], beats[19], "af")


def test_only_its_own_page_is_answered(cli, results):
    with reviewing(results) as address:
        port, change = (
            urlsplit(address).port,
            {"id": 0, "changes": [{"span": [1, 9], "label": "af"}]},
        )
        assert ask(address)[0] == ask(address, Host="localhost:8022")[0] == 200
        for path in ("/", "/api/archive", "/wrong/api/archive", "/main.js"):
            assert ask(address, path)[0] == 403
        assert ask(address, Host=f"rebound.example:{port}")[0] == 403
        assert ask(address, "api/correct", change, Origin="http://other.example")[0] == 403
        assert ask(address, "api/correct", change, Origin="http://127.0.0.1:1")[0] == 403
        assert not (results / "corrections.csv").exists()
        for path in (
            "api/recording?id=-1",
            "api/recording?id=../x",
            "api/strip?id=0&leads=0&start=0&end=1e9",
        ):
            assert ask(address, path)[0] == 400
        assert ask(address, "../server.py")[0] == 404
        assert (
            ask(address, "api/correct", {"id": 0, "changes": [{"span": [9, 1], "label": "af"}]})[0]
            == 400
        )
        assert "in use by another review" in cli("review", results, status=2).err
        assert (
            "cannot be used"
            in cli("review", results, "--port", port, "--out", results / "c.csv", status=2).err
        )
    (results / "notes.csv").write_text("record,start_s,end_s,label,note\nb,0,5,af,mine\n")
    assert "did not write" in cli("review", results, "--out", results / "notes.csv", status=2).err


FIRST_STRIP = """
import sys
from pathlib import Path
from afgpu.analysis.options import ScoreOptions
from afgpu.review.server import opened_review
with opened_review(Path(sys.argv[1]), None, ScoreOptions()) as service:
    service.archive(0, ""), service.recording(0), service.overview(0, 0, 10, 100)
    print(len(service.strip(0, [0], 0, 10)["signals"]), "torch" in sys.modules)
"""


def test_the_first_strip_does_not_wait_for_torch(results):
    assert python(FIRST_STRIP, results) == "1 False\n"


@pytest.mark.parametrize("has_model", [True, False])
def test_a_folder_of_format_1_opens_and_its_own_model_explains_it(tmp_path, has_model):
    shutil.copytree(ROOT / "tests/stored/format1/results", tmp_path / "results")
    record(tmp_path / "in/sinus")
    model = ("--model", ROOT / "tests/stored/format1/transparent.safetensors") if has_model else ()
    with reviewing(tmp_path / "results", *model) as address:
        numbers = {one["record"]: one["id"] for one in ask(address, "api/archive")[1]["recordings"]}
        strip = ask(address, f"api/strip?id={numbers['sinus']}&leads=0&start=0&end=10")[1]
        assert len(strip["signals"][0]) == 2500 and len(strip["beats"]) > 10
        why = ask(address, f"api/why?id={numbers['sinus']}&time=5")[1]
        assert why["label"] == "normal" if has_model else "--model" in why["error"]
        moved = ask(address, f"api/recording?id={numbers['paroxysmal']}")[1]
        assert moved["episodes"] == [[100.443, 194.18]] and "no such file" in moved["notes"][0]


def test_twelve_leads_are_shown_only_where_there_are_twelve(cli, page, tmp_path):
    np.savez(tmp_path / "twelve.npz", ecg=[ecg(10)] * 12, fs=250)
    cli("score", tmp_path / "twelve.npz", record(tmp_path / "one"), "--out", tmp_path / "out")
    with reviewing(tmp_path / "out") as address:
        page.goto(address)
        page.click("#recordings >> text=twelve")
        expect(page.locator("#twelve-about")).to_contain_text("200 ms by 0.5 mV")
        expect(page.locator("#twelve")).to_be_visible()
        page.click("#recordings >> text=one")
        expect(page.locator("#twelve")).to_be_hidden()
