import json
import re

import numpy as np
import pytest

import afgpu
from afgpu.report.twelve_leads import sheet
from helpers import ecg, record, with_pause

HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.fixture
def visit(browser):
    page, faults = browser.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on(
        "request", lambda request: request.is_navigation_request() or faults.append(request.url)
    )

    def go(path, width=1200):
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(path.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("img").count() == 0
        return page

    yield go
    page.close()
    assert faults == []


@pytest.mark.parametrize("width", [375, 1200])
def test_the_demo_report(cli, visit, tmp_path, width):
    assert "simulated" in cli("demo", "--out", tmp_path).out
    page = visit(tmp_path / "report.html", width)
    assert page.locator("#episodes tbody tr").count() == 2
    assert re.search(r"No P wave before \d+ of \d+ beats", page.inner_text("#episode-1"))
    assert "THEN AF" not in page.inner_text("main") and "THEN AF" in page.text_content("#episode-1")
    assert re.search(r"(?s)Onset.*Offset", page.inner_text("#episode-1"))
    assert page.locator(".strip").first.bounding_box()["width"] == pytest.approx(
        180 / 25.4 * 96, abs=1
    )
    whole = page.inner_html("#timeline")
    page.click("#zoom-in")
    assert page.inner_html("#timeline") != whole
    page.click("#whole")
    assert page.inner_html("#timeline") == whole


def test_a_strip_is_25_mm_a_second_and_10_mm_a_millivolt(cli, visit, tmp_path):
    cli(
        "report",
        record(tmp_path / "r", np.sin(np.arange(5000) * np.pi / 25)),
        "--out",
        tmp_path / "r.html",
    )
    box = (
        visit(tmp_path / "r.html")
        .locator(".strip .trace")
        .nth(-2)  # the middle one of the recording's three
        .evaluate("p => { const b = p.getBBox(); return [b.width, b.height] }")
    )
    assert box == pytest.approx([175, 20], abs=0.3)


def test_names_stay_text_and_the_overview_sorts(cli, visit, tmp_path):
    header = record(tmp_path / "in/a")
    header.write_text(header.read_text().replace(" II", f" ECG </script>{HOSTILE}"))
    header = header.rename(header.with_name(f"{HOSTILE}.hea"))
    record(tmp_path / "in/b", ecg(af=True))
    cli("report", header, "--out", tmp_path / "one.html")
    assert HOSTILE in visit(tmp_path / "one.html").inner_text("h1")
    cli("score", tmp_path / "in", "--out", tmp_path / "out")
    cli("report", tmp_path / "out", "--out", tmp_path / "all.html")
    page = visit(tmp_path / "all.html", 375)
    for first in (HOSTILE, "b"):
        page.click("th >> text=p_af")
        assert page.inner_text("tbody td") == first


def test_a_day_with_many_episodes_is_under_5_mb(cli, tmp_path):
    day = record(tmp_path / "day", np.tile(ecg(600, 128, [(100, 200)]), 144), 128)
    cli("report", day, "--out", tmp_path / "day.html")
    assert (tmp_path / "day.html").read_text().count(": AF</td>") + 1 > 144
    assert (tmp_path / "day.html").stat().st_size < 5e6


@pytest.mark.parametrize("model", ["rr", "dwt-anfis", "sods-mu", "fb-teo-trees"])
def test_other_models_have_reports_too(cli, visit, tmp_path, model):
    x = ecg(200, af=[(50, 150)])
    x[:3000] = np.nan
    cli("report", record(tmp_path / "r", x), "--model", model, "--out", tmp_path / "r.html")
    assert f"Model {model}" in visit(tmp_path / "r.html").inner_text("main")


def test_the_holter_summary_has_the_time_of_day_and_both_leads(cli, visit, tmp_path):
    x = np.tile(ecg(1800, 128, [(900, 1260)], bpm=60), 3)
    header = record(tmp_path / "r", np.stack([x, -x], 1), 128)
    signal = "r.dat 16 1000/mV 16 0 0 0 0 Lead"
    header.write_text(f"r 2 128 {len(x)} 23:30:00 02/03/1961\n{signal} II\n{signal} I\n")
    cli("report", header, "--out", tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    text = page.inner_text("main")
    assert (
        "(day 2, 00:1" in text and "1961" not in page.content() and "lead lead" not in text.lower()
    )
    days = [
        [cell for cell in row.split("\t")[1:-1] if cell]
        for row in page.locator("#burden tr").all_inner_texts()
    ]
    assert days[1:] == [["20"], ["20"]]
    assert page.locator("#episode-1 figure").first.locator(".trace").count() == 2
    assert page.locator("#rates figure").count() == 4


def test_corrected_figures_are_marked(cli, visit, tmp_path):
    record(tmp_path / "in/r", ecg(600, af=[(100, 200), (300, 400)]))
    (tmp_path / "c.csv").write_text("record,start_s,end_s,label\nr,90,210,not_af\nr,290,410,af\n")
    cli("score", tmp_path / "in", "--out", tmp_path / "out")
    for path, burden in (("in/r.hea", "20.0%"), ("out", "0.200")):
        cli(
            "report",
            tmp_path / path,
            "--corrections",
            tmp_path / "c.csv",
            "--out",
            tmp_path / "r.html",
        )
        text = visit(tmp_path / "r.html").inner_text("main")
        assert "Corrected figures" in text and burden in text


def test_a_printed_report_has_true_strips_and_names_its_events(cli, visit, tmp_path):
    path = record(tmp_path / "r", with_pause(200, 130, 5, p_waves=True)[0])
    cli("report", path, "--out", tmp_path / "r.html")
    page = visit(tmp_path / "r.html", 688)  # the 182 mm between the margins of A4
    page.emulate_media(media="print")
    assert "Pause" in page.locator(".key").all_inner_texts()
    assert "Pause" in page.locator(".strip .event").all_text_contents()
    widths = page.eval_on_selector_all(
        ".strip", "all => all.map(one => one.getBoundingClientRect().right)"
    )
    assert widths == pytest.approx([180 / 25.4 * 96] * len(widths), abs=1)
    assert page.locator("button:visible").count() == 0
    assert len(re.findall(rb"/Type /Page\b", page.pdf(prefer_css_page_size=True))) > 1


def test_the_overview_has_figures_reasons_and_strips(cli, visit, tmp_path):
    record(tmp_path / "in/doubtful", x := ecg(af=True))
    record(tmp_path / "in/sure")
    for name in "ab":
        (tmp_path / f"in/{name}.edf").write_text("0")
    threshold = afgpu.score(x, 250).p_af - 0.01
    cli("score", tmp_path / "in", "--threshold", threshold, "--out", tmp_path / "o #1", status=1)
    cli("report", tmp_path / "o #1", "--out", tmp_path / "all.html")
    page = visit(tmp_path / "all.html", 375)
    assert page.inner_text("#causes li").split()[:2] == ["2", "error"]
    assert page.locator("#doubtful figure:has(svg) a").all_inner_texts() == ["doubtful"]
    assert page.locator("#p-af rect:not([height='0.0'])").count() == 2
    assert page.get_attribute("text=records.csv", "href") == "./o%20%231/records.csv"
    page.click("#labels >> text=AF")
    assert page.locator("tbody td:first-child").all_inner_texts() == ["doubtful"]
    page.click("tbody >> text=doubtful")
    assert page.inner_text("#command code") == "afgpu review 'o #1' --record='doubtful'"


def test_the_overview_of_100_000_rows_is_small_and_has_them_all(cli, visit, tmp_path):
    cli("score", record(tmp_path / "a"), "--out", tmp_path)
    row, rng = json.loads((tmp_path / "journal.jsonl").read_text()), np.random.default_rng(0)
    with (tmp_path / "journal.jsonl").open("w") as journal:
        for at, p_af in enumerate(rng.random(100_000).round(4).tolist()):
            print(json.dumps(row | {"record": f"exams/{at}", "p_af": p_af}), file=journal)
    cli("report", tmp_path, "--out", tmp_path / "all.html")
    assert (tmp_path / "all.html").stat().st_size < 1.5e6
    page = visit(tmp_path / "all.html")
    page.fill("#filter", "exams/99999")
    page.wait_for_selector("td >> text=exams/99999")


def test_twelve_leads_are_three_by_four_with_a_rhythm_strip(cli, visit, tmp_path):
    x, names = ecg(10), "I II V1 V2 V3 V4 V5 V6".split()
    np.savez(tmp_path / "a.npz", ecg=[x / 2, *[x] * 7], leads=names, fs=250)
    traces = sheet(afgpu.read(tmp_path / "a.npz").leads, 0)["traces"]
    assert " ".join(one["name"] for one in traces) == "I aVR V1 V4 II aVL V2 V5 III aVF V3 V6 II"
    points = (re.findall(r"L([\d.]+) ([\d.]+)", traces[at]["path"]) for at in (1, 12))
    avr, rhythm = (np.array(own, float) for own in points)
    assert (avr[0, 0], avr[-1, 0], rhythm[-1, 0]) == (72.6, 134.9, 259.9)  # 25 mm/s, in turn
    np.testing.assert_allclose(avr[:, 1] - 20, -0.75 * (rhythm[625:1249, 1] - 110), atol=0.1)
    assert 110 - rhythm[:, 1].min() == pytest.approx(10 * x.max(), rel=0.2)
    cli("report", tmp_path / "a.npz", "--out", tmp_path / "a.html")
    for width in (375, 1200):
        assert "derived from I and II" in visit(tmp_path / "a.html", width).inner_text(
            "#twelve-leads"
        )
    assert sheet(afgpu.read(tmp_path / "a.npz").leads[1:], 0) is None
