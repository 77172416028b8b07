"""The page of an evaluation's largest disagreements, as strips under both labellings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from afgpu.errors import ReadError
from afgpu.evaluation.disagreements import Disagreement
from afgpu.io.recording import ReadOptions, Recording
from afgpu.report.drawing import STRIP_S, along_strip, trace
from afgpu.report.page import write_page

_MOST_SHOWN, _BANDS_MM, _BEFORE_S = 20, 10, 2.5


def _strips(one: Disagreement, reading: ReadOptions) -> list[dict[str, Any]]:
    """Where the disagreement begins; and its middle, if that is not on the same strip."""
    try:
        recording = one.item.open(reading) if one.lead else None
    except (ReadError, OSError):
        return []
    if not isinstance(recording, Recording):
        return []
    lead = next((own for own in recording.leads if own.name == one.lead), recording.leads[0])
    starts = np.clip([one.start_s - _BEFORE_S, (one.start_s + one.end_s - STRIP_S) / 2], 0, None)
    starts = np.minimum(starts, max(recording.duration_s - STRIP_S, 0))
    return [
        {
            "start_s": start_s,
            "trace": trace(lead, start_s, _BANDS_MM),
            "reference": along_strip(one.reference_af, start_s),
            "called": along_strip(one.called_af, start_s),
        }
        for start_s in starts[: 1 + int(starts[1] - starts[0] >= STRIP_S)].tolist()
    ]


def disagreements_report(
    found: Sequence[Disagreement], model: str, reading: ReadOptions, out: Path
) -> None:
    """Write the page. ``found`` has the largest first; stretches and recordings are shown apart."""
    sections = []
    for whole in (False, True):
        own = [one for one in found if bool(one.item.label) == whole]
        if shown := [(one, _strips(one, reading)) for one in own[:_MOST_SHOWN]]:
            sections.append({"whole": whole, "count": len(own), "shown": shown})
    title = f"Where {model} and the reference disagree"
    write_page(out, "disagreements.html", title=title, sections=sections)
