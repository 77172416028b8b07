"""Where a model's calls and the reference differ most."""

from typing import NamedTuple

import numpy as np

from afgpu.analysis.result import Result
from afgpu.datasets.labelled import Labelled
from afgpu.evaluation.rhythms import Tally
from afgpu.io.spans import NO_SPANS, lengths, overlaps, union, without

_MOST_OF_A_RECORDING, _LEAST_S = 3, 1.0


class Disagreement(NamedTuple):
    """A stretch with its two labels, and the recording's spans of AF by each side.

    ``size`` is its length in seconds; or of a whole recording, how sure the wrong call was.
    """

    item: Labelled
    lead: str
    start_s: float
    end_s: float
    size: float
    reference: str
    call: str
    reference_af: np.ndarray
    called_af: np.ndarray


def of_rhythms(item: Labelled, result: Result, tally: Tally) -> list[Disagreement]:
    """Return a recording's longest stretches of AF that was missed, and of false AF."""
    missed = without(tally.truth, tally.called)
    false = without(tally.called, union(tally.truth, tally.ignored))
    unread = 2 * overlaps(missed, result.unanalysable) > lengths(missed)
    kinds = (
        (missed[~unread], "af", "not_af"),
        (missed[unread], "af", "noisy"),
        (false, "not_af", "af"),
    )
    found = [
        Disagreement(item, result.lead, a, b, b - a, reference, call, tally.truth, tally.called)
        for spans, reference, call in kinds
        for a, b in spans[lengths(spans) >= _LEAST_S].tolist()
    ]
    return sorted(found, key=lambda one: -one.size)[:_MOST_OF_A_RECORDING]


def of_label(item: Labelled, result: Result, reference: str, call: str) -> Disagreement:
    """Return a wrongly classed recording, or its longest episode if that was the wrong call."""
    whole, called = np.array([[0.0, result.duration_s]]), result.af_spans
    start_s, end_s = (called[lengths(called).argmax()] if len(called) else whole[0]).tolist()
    sureness = result.p_af if call == "af" else result.probabilities.get(call, 1 - result.p_af)
    reference_af = whole if reference == "af" else NO_SPANS
    return Disagreement(
        item, result.lead, start_s, end_s, sureness, reference, call, reference_af, called
    )
