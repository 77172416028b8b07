"""The page saves only what the reviewer meant, at each width of window."""

import re
import threading
from datetime import UTC, datetime

import numpy as np
import pytest
from playwright.sync_api import expect

import afgpu
from helpers import ecg, fluttering, record, rows, with_pause
from reviewing import review_server

WIDTHS = pytest.mark.parametrize("width", [1024, 1280, 1920])
STATE = "(await import('./state.js')).state"
PLACES = """() => [...document.querySelectorAll("main button, select, #tables")].map((one) =>
  JSON.stringify([one.getBoundingClientRect(), one.scrollWidth > one.clientWidth + 1]))"""


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("review")
    record(folder / "in/long", ecg(600, af=[(100, 200), (300, 420)], bpm=60))
    record(folder / "in/pause", with_pause(200, 130, 5, p_waves=True)[0])
    record(folder / "in/flutter", fluttering(15, 300, 4))
    record(folder / "in/short", ecg(6, af=True))
    np.savez(folder / "in/twelve.npz", ecg=[3 * ecg(10)] * 12, fs=250)
    (folder / "in/oops.edf").write_text("0")
    afgpu.score_files(folder / "in", folder / "out", flutter="af", threshold=0.4)
    with review_server(folder / "out", "--reviewer", "=Ann") as (address, _):
        yield address, folder / "out"


class Review:
    def __init__(self, page, address, results):
        self.page, self.address, self.file = page, address, results / "corrections.csv"

    def open(self, name, time_s=None, width=1280):
        self.page.set_viewport_size({"width": width, "height": 768})
        self.page.goto(f"{self.address}#record={name}" + (f"&t={time_s}" if time_s else ""))
        expect(self.page.locator("#name")).to_have_text(name)
        self.settle()

    def settle(self):
        self.page.evaluate("async () => (await import('./actions.js')).act(() => {})")

    def state(self, path):
        return self.page.evaluate(f"async () => {STATE}.{path}")

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
        self.page.wait_for_timeout(50)
        self.settle()

    def point(self, time_s, below=100):
        box = self.page.locator("#strip").bounding_box()
        return box["x"] + 40 + 100 * (time_s - self.state("strip.start")), box["y"] + below

    def click(self, time_s, below=100):
        self.page.mouse.click(*self.point(time_s, below))
        self.settle()

    def drag(self, start, end):
        self.page.mouse.move(*start)
        self.page.mouse.down()
        self.page.mouse.move(*end, steps=3)
        self.page.mouse.up()
        self.settle()

    def saved(self):
        own = rows(self.file) if self.file.exists() else []
        return [
            (r["record"], round(float(r["start_s"])), round(float(r["end_s"])), r["label"])
            for r in own
        ]


@pytest.fixture
def review(page, served):
    (served[1] / "corrections.csv").unlink(missing_ok=True)
    return Review(page, *served)


@WIDTHS
def test_buttons_never_move_and_are_in_view(review, page, width):
    review.open("long", width=width)
    places = page.evaluate(PLACES)
    assert not any("true" in place for place in places), "a button's text is cut off"
    for keys in ("n", "Escape", "j", "a", "ArrowLeft"):
        review.press(keys)
        assert page.evaluate(PLACES) == places
    for name in ("twelve", "oops", "pause"):
        review.open(name, width=width)
        assert page.evaluate(PLACES) == places
        expect(page.locator("#undo")).to_be_in_viewport(ratio=1)
    assert page.evaluate("document.documentElement.scrollWidth") <= width


@WIDTHS
def test_a_label_goes_only_to_what_is_on_screen(review, page, width):
    review.open("long", 150, width)
    box = page.locator("#overview").bounding_box()
    page.mouse.click(box["x"] + 0.9 * box["width"], box["y"] + 50)
    review.settle()
    review.click(review.state("strip.start") + 3)
    review.press("x")
    expect(page.locator("#status")).to_contain_text("Nothing was labelled")
    review.open("long", 198, width)
    review.press("ArrowRight", "ArrowRight", "x")
    expect(page.locator("#status")).to_contain_text("off screen")
    expect(page.locator("#accept")).to_be_disabled()
    review.open("long", 150, width)
    page.click("#recordings >> text=oops")
    review.press("r")
    expect(page.locator("#notes")).to_contain_text("not scored")
    assert review.saved() == []
    page.select_option("#recording-order", "name")
    review.press("Shift+J")
    expect(page.locator("#name")).to_have_text("pause")


@WIDTHS
def test_an_edge_goes_to_a_beat_in_the_next_call(review, page, width):
    review.file.write_text("record,start_s,end_s,label\nlong,201.5,215,other\n")
    review.open("long", 150, width)
    review.press("e")
    review.click(202.6)
    beat = review.state("cursor")
    review.press("]")
    assert beat > 201.5 and review.state("recording.episodes")[0][1] == beat


@WIDTHS
def test_a_drag_across_a_short_strip_takes_all_of_it(review, page, width):
    review.open("short", width=width)
    beats = review.state("strip.beats")
    review.drag(review.point(beats[0][0] - 0.05), review.point(beats[-1][0] + 0.05))
    review.press("r")
    assert review.saved() == [("short", 0, 6, "not_af")]
    expect(page.locator("#episodes")).to_have_text("0")
    review.press("m")
    expect(page.locator("#recordings [aria-current=true]")).to_contain_text("normal")
    (row,) = rows(review.file)
    assert row["reviewer"] == "'=Ann" and row["replaced"].startswith("not_af by =Ann at 20")
    assert abs(datetime.now(UTC) - datetime.fromisoformat(row["corrected_at"])).seconds < 120


@pytest.fixture
def outage(page):
    """While it is set, no request reaches the server.

    The route is there before the page is: a request can slip past one that is added later.
    """
    lasts = threading.Event()
    page.route("**/api/*", lambda route: route.abort() if lasts.is_set() else route.continue_())
    return lasts


@WIDTHS
def test_a_failed_save_cannot_be_missed(review, page, outage, width):
    review.open("long", 150, width)
    review.press("a")
    expect(page.locator("#status")).to_contain_text("Saved")
    outage.set()
    page.keyboard.press("r")
    expect(page.locator("#unsaved")).to_be_in_viewport(ratio=1)
    outage.clear()
    review.press("x", "Escape", "ArrowRight")
    expect(page.locator("#status")).to_contain_text("Not saved")
    assert [row[3] for row in review.saved()] == ["af"]
    assert rows(review.file)[0]["replaced"] == "af by the model"


@pytest.mark.parametrize("key", ["r", "u", "3", "]", "s"])
def test_a_change_that_waits_behind_a_failure_is_said_to_be_unsaved(review, page, outage, key):
    review.open("long", 150)
    outage.set()
    at_once = """(keys) => keys.forEach((key) =>
      document.body.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true })))"""
    page.evaluate(at_once, ["ArrowRight", key])
    expect(page.locator("#status")).to_contain_text("The server has stopped")
    assert page.locator("#unsaved").is_visible() == (key != "s")  # S only moves the strip
    assert review.saved() == []


def test_a_stopped_server_is_reported_and_has_kept_its_tables_current(page, cli, tmp_path):
    cli("score", record(tmp_path / "a", ecg(af=True)), "--out", out := tmp_path / "out")
    with review_server(out, "--record", "a.hea") as (address, server):
        assert address.endswith("#record=a")
        review = Review(page, address.partition("#")[0], out)
        review.open("a")
        review.press("a")
        page.click("#tables")
        expect(page.locator("#status")).to_contain_text("Wrote the corrected tables")
        review.press("o")
        server.terminate()
        server.wait()
        page.keyboard.press("r")
        expect(page.locator("#cause")).to_contain_text("The server has stopped")
    assert rows(out / "corrected/records.csv")[0]["label"] == "other"


def test_edits_by_hand_are_kept_and_undo_stays_in_its_recording(review, page):
    review.open("long", 150)
    review.press("r")
    with review.file.open("a") as file:
        file.write("short,0,6,noise\nelsewhere,1,2,af\n")
    review.open("long", 350)
    review.press("o")
    assert [row[3] for row in review.saved()] == ["af", "not_af", "other", "noisy"]
    review.open("flutter")
    review.press("u")
    assert len(review.saved()) == 4
    review.open("long", 550)
    review.press("u")
    expect(page.locator("#status")).to_have_text(
        re.compile(r"Undid other rhythm, 0:0[45]:\d\d to 0:0[67]")
    )
    assert [row[3] for row in review.saved()] == ["af", "not_af", "noisy"]
    assert 290 < review.state("strip.start") < 302


def test_events_and_beats_are_corrected_and_do_not_train(review, page):
    review.open("pause")
    expect(page.locator("#legend")).to_contain_text("Pause")
    page.click("#events >> text=Pause")
    review.press("r")
    expect(page.locator("#events")).to_contain_text("✓ rejected")
    expect(page.locator("#legend")).not_to_contain_text("Pause")
    review.press(",", "3")
    assert [row[3] for row in review.saved()] == ["V", "rejected"]
    records, events = afgpu.corrected(review.file.parent, with_events=True)
    now = records.set_index("record").loc["pause"]
    assert now.v_beats == 1 and now.longest_pause_s < 2 and "pause" not in events.kind.tolist()
    review.open("short")
    review.press("a")
    assert afgpu.evaluate(review.file).predictions.record.tolist() == ["short"]


def test_findings_give_the_run_s_call_its_rules_and_its_lead(review, page):
    review.open("flutter")
    said = r"called the recording AF\..* flutter, counted as AF on lead II.* threshold of 0\.4"
    expect(page.locator("#call")).to_have_text(re.compile(said))
    p_af = next(
        row["p_af"]
        for row in rows(review.file.with_name("records.csv"))
        if row["record"] == "flutter"
    )
    expect(page.locator("#call")).to_contain_text(f"{float(p_af):.2f}")
    expect(page.locator("#carried")).to_have_text(re.compile(r"rules? \d.* carried the call"))
    expect(page.locator("#rules tr").first).to_contain_text(": flutter")
    review.press("f")
    expect(page.locator("#burden")).to_have_text("100.0%")


@WIDTHS
def test_the_caliper_and_the_scale_are_true_at_any_gain(review, page, width):
    review.open("twelve", width=width)
    page.select_option("#gain", "20")
    for name in ("twelve-about", "scale"):
        expect(page.locator(f"#{name}")).to_contain_text("200 ms by 0.25 mV")
    review.press("c")
    for name in ("twelve", "strip"):
        page.eval_on_selector(f"#{name}", "canvas => canvas.scrollIntoView()")
        box = page.locator(f"#{name}").bounding_box()
        mm = box["width"] / 260 if name == "twelve" else 4
        assert box["height"] > 3 * 20 * mm * (4 if name == "twelve" else 2)  # each R is over 3 mV
        x, y = box["x"] + 100, box["y"] + 100
        review.drag((x, y), (x + 20 * mm, y + 10 * mm))
        measured = re.findall(r"[\d.]+", page.get_attribute(f"#{name}", "data-measured"))
        assert list(map(float, measured)) == pytest.approx([800, 75, 0.5], rel=0.04)
    assert review.saved() == []


def test_lists_sort_and_search_and_the_address_survives_a_reload(review, page):
    def names():
        review.settle()
        return page.locator("#recordings button > :first-child").all_inner_texts()

    review.open("long", 350)
    page.reload()
    expect(page.locator("#selection")).to_have_text(re.compile("AF, 0:0(4:5|5:0)"))
    assert abs(review.state("cursor") - 350) < 1
    page.select_option("#item-order", "time")
    expect(page.locator("#items button").first).to_contain_text("0:01:")
    page.select_option("#recording-order", "event")
    assert names()[:2] == ["pause", "flutter"]
    page.select_option("#recording-order", "burden")
    assert names()[:3] == ["flutter", "short", "long"]
    wanted = {"AF": ["flutter", "short", "long"], "Other rhythm": ["pause"], "blocked": ["pause"]}
    for words, found in (wanted | {"error": ["oops"]}).items():
        page.fill("#search", words)
        assert names() == found
    page.goto(review.address + "overview")
    page.click("td >> text=short")
    expect(page.locator("#name")).to_have_text("short")
