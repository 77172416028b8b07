"""One self-contained HTML page, for a recording or for a results folder."""

import contextlib
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from afgpu import __version__
from afgpu.analysis.analyser import Analyser
from afgpu.analysis.explanation import Explanation, explain_beat, explain_window
from afgpu.analysis.inference import ModelRunner
from afgpu.analysis.result import Result
from afgpu.analysis.segments import WINDOW_S
from afgpu.archive.folder import ResultsFolder
from afgpu.errors import ReadError
from afgpu.io.atomic import replacing
from afgpu.io.output import printable
from afgpu.io.reader import named_error
from afgpu.io.recording import AnyRecording, Channel, LeadOrBeats, leads_of
from afgpu.io.spans import runs
from afgpu.models.description import rules_of
from afgpu.report import drawing

_MOST_DETAILED, _MOST_EXPLAINED, _SHOWN_INPUTS = 20, 1000, 6


def clock_text(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def _write(path: Path, template: str, **values: Any) -> None:
    environment = Environment(
        loader=PackageLoader("afgpu.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["clock"] = clock_text
    page = environment.get_template(template).render(version=__version__, **values)
    with replacing(path) as partial:
        partial.write_text(printable(page), encoding="utf-8")


def _lead_at(found: AnyRecording, result: Result, time: float) -> LeadOrBeats:
    """The lead that the decision at this time was made on."""
    leads = leads_of(found)
    if result.timeline is None:
        return next(
            (t for t in leads if isinstance(t, Channel) and t.name == result.lead), leads[0]
        )
    step = min(int(time / result.timeline.step_s), len(result.timeline.lead) - 1)
    return leads[max(int(result.timeline.lead[step]), 0)]


def _contributions(why: Explanation) -> dict[str, Any]:
    """Each input's push towards the label and away from the runner-up, largest first."""
    classes = list(why.probabilities)
    first, second = np.argsort([-p for p in why.probabilities.values()])[:2]
    contrast = (
        np.eye(len(classes))[first] - np.eye(len(classes))[second]
        if len(why.outputs) > 1
        else np.ones(1)
    )
    pushes = sorted(
        ((float(i.contribution @ contrast), i) for i in why.inputs), key=lambda pair: -abs(pair[0])
    )
    return {
        "title": f"log-odds of {classes[first]} against {classes[second]}"
        if len(contrast) > 1
        else "output",
        "shown": pushes[:_SHOWN_INPUTS],
        "rest": sum(push for push, _ in pushes[_SHOWN_INPUTS:]),
        "rest_count": len(pushes[_SHOWN_INPUTS:]),
        "baseline": float(why.baseline @ contrast),
        "total": float(why.outputs @ contrast),
        "largest": max(abs(pushes[0][0]), 1e-9),
    }


def _why(
    runner: ModelRunner, lead: LeadOrBeats, result: Result, start: float, end: float
) -> Explanation:
    """Where beats were decided one by one, the decision on the most typical of them."""
    among = np.flatnonzero((result.beats >= start) & (result.beats < end))
    if result.timeline is None or not runner.model.design.by_beat:
        return explain_window(runner, lead, start, end)
    if not len(among):
        return explain_beat(runner, lead, (start + end) / 2)
    typical = among[result.beat_p_af[among].argsort()[len(among) // 2]]
    return explain_beat(runner, lead, float(result.beats[typical]))


def _section(
    runner: ModelRunner, found: AnyRecording, result: Result, span: tuple[float, float], lines: int
) -> dict[str, Any]:
    """The middle 30 s of a span, or all of a short recording: why, and some lines of its ECG."""
    start, end = span
    if result.timeline is not None:
        spare = max(end - start - WINDOW_S, 0) / 2
        start, end = start + spare, end - spare
    lead, why = _lead_at(found, result, (start + end) / 2), None
    if runner.model.has_anfis():
        with contextlib.suppress(ReadError):  # too brief, or flat: the strip still shows it
            why = _why(runner, lead, result, start, end)
    starts = (
        np.arange(start, end - 1, drawing.STRIP_S)[:lines].tolist()
        if isinstance(lead, Channel)
        else []
    )
    return {
        "span": span,
        "lead": lead.name if isinstance(lead, Channel) else "",
        "why": why,
        "contributions": _contributions(why) if why else None,
        "strips": [
            drawing.strip(lead, at, min(at + drawing.STRIP_S, result.duration_s), result.beats, why)
            for at in starts
            if isinstance(lead, Channel)
        ],
    }


def _other_spans(result: Result) -> dict[str, tuple[float, float]]:
    """The longest stretch without AF and the longest that is not analysable, for comparison."""
    if result.timeline is None:
        return {} if result.episodes else {"The recording": (0.0, result.duration_s)}
    seconds = np.arange(int(result.duration_s)) + 0.5
    edges = sorted(
        [*result.unanalysable.ravel(), *(time for e in result.episodes for time in e[:2])]
    )
    kinds = {
        "Without AF": runs(np.searchsorted(edges, seconds) % 2 == 0),
        "Not analysable": result.unanalysable,
    }
    return {
        title: tuple(spans[np.diff(spans).argmax()].tolist())
        for title, spans in kinds.items()
        if len(spans)
    }


def recording_report(analyser: Analyser, path: Path, out: Path, note: str = "") -> Result:
    found = analyser.open(path)
    try:
        (result,) = analyser.score([found])
    except ReadError as error:
        raise named_error(found.path, error) from error
    runner, lines = analyser.runner_for(found), 2 if result.timeline else 9
    longest = sorted(
        range(len(result.episodes)), key=lambda at: np.subtract(*result.episodes[at][:2])
    )
    sections = {
        at: _section(
            runner, found, result, result.episodes[at][:2], lines * (rank < _MOST_DETAILED)
        )
        for rank, at in enumerate(longest[:_MOST_EXPLAINED])
    }
    others = {
        title: _section(runner, found, result, span, lines)
        for title, span in _other_spans(result).items()
    }
    _write(
        out,
        "recording.html",
        title=found.path.name,
        note=note,
        result=result,
        sections=sections,
        detailed=sorted(longest[:_MOST_DETAILED]),
        others=others,
        rules=rules_of(runner.model) if runner.model.has_anfis() else [],
        timeline=drawing.timeline(result, runner.model.classes),
        poincare=drawing.poincare(result),
    )
    return result


def folder_report(path: Path, out: Path) -> None:
    folder = ResultsFolder(path)
    run, rows = folder.read_run(), list(folder.rows(folder.records()))
    counts = Counter(row.get("label") or row["status"] for row in rows)
    hours = sum(row.get("duration_s", 0) for row in rows) / 3600
    columns = [
        "record",
        "status",
        "label",
        "p_af",
        "af_burden",
        "episodes",
        "duration_s",
        "analysed_s",
        "heart_rate_bpm",
        "message",
    ]
    rows = [[row.get(name) for name in columns] for row in rows]
    _write(
        out,
        "overview.html",
        title=path.resolve().name,
        run=run,
        counts=counts,
        hours=hours,
        rows=rows,
    )
