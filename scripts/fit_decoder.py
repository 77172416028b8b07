"""The decoder's costs: python -m scripts.fit_decoder [PART...]

``counted`` is the negative log of how often the rhythm changes from one beat to the next, in the
training patients of ltafdb. That is the likeliest cost for a model that judges each beat's own P
wave. ``searched`` is for the models that go mostly by the intervals, whose neighbouring beats say
much the same. It tries costs, for the F1 by duration, on
patients that the weights have not seen and that no figure is of. Each gets the best cost at
which it still finds a simulated run of 22 s.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch.utils._pytree import tree_map

from afgpu.analysis.outputs import Outputs, to_numpy
from afgpu.analysis.result import Result
from afgpu.datasets.labelled import LabelledSpan
from afgpu.evaluation import rhythms
from afgpu.evaluation.evaluate import Scored, score_labelled
from afgpu.evaluation.standards import Standard
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.io.spans import inside
from afgpu.models.decoding.decoder import Decoder
from afgpu.models.decoding.episodes import DecodeOptions
from afgpu.models.designs import DESIGNS
from afgpu.models.durations import NO_BEATS_S, PAUSE_S
from scripts import datasets
from scripts.accuracy import judging
from scripts.arguments import parser_for, run_parts
from scripts.markdown import print_table
from scripts.train_models import beat_division

_COSTS = 3.0, 4.5, 6.5, 10.0, 15.0, 22.0, 33.0


def counted() -> None:
    counts = np.zeros((2, 2), int)
    for item in beat_division().training:
        if item.path.parent == datasets.folder("ltafdb-beats"):
            notes = read_annotations(item.path.with_suffix(""), "atr")
            changes, rr = np.diff(inside(notes.beats, notes.spans("AFIB"))), np.diff(notes.beats)
            paused = np.flatnonzero((rr[:-1] >= PAUSE_S) & (rr[:-1] <= NO_BEATS_S))
            across = (
                changes[paused] | changes[paused + 1]
            )  # a rhythm is marked after its first beat
            counts += [[changes.sum(), len(rr)], [across.sum(), len(across)]]
    rows = zip(
        ("rhythm", "pause"), *counts.T.tolist(), np.log(counts[:, 1] / counts[:, 0]), strict=True
    )
    print_table(["", "Changes", "Intervals", "Cost"], rows)


@torch.inference_mode()
def _figures(model: str, judged: list[Scored], cost: float) -> list[float]:
    """The F1 by duration, and that of episodes which are matched one to one."""
    design, tallies = DESIGNS[model], []
    decoder = Decoder(design.classes, design.outcomes, cost)
    for item, result in judged:
        assert isinstance(result, Result)
        seen = tree_map(torch.from_numpy, result.observation)
        episodes = Outputs(to_numpy(decoder(seen, DecodeOptions(5.0)))).rows[0].episodes
        whole = (LabelledSpan(0.0, result.duration_s, item.label),) if item.label else item.spans
        notes = replace(item, label=None, spans=whole).annotations(result.fs_hz, result.duration_s)
        tallies.append(rhythms.tally(notes, replace(result, episodes=episodes), Standard()))
    found = rhythms.measure(tallies)(np.arange(len(tallies)))
    return [found["duration_f1"], found["matched_episode_f1"]]


def _search(model: str, judged: Iterable[Scored]) -> None:
    long = [pair for pair in judged if getattr(pair[1], "observation", None)]
    rows = ([f"{cost:g}", *_figures(model, long, cost)] for cost in _COSTS)
    print_table([f"`{model}`: cost", "Duration F1", "Matched F1"], rows)


def searched() -> None:
    _search(
        "rr",
        score_labelled(
            judging.analyser("rr", beats="atr", sweeps=True), beat_division().validation
        ),
    )
    _search("transparent", judging.cross_validated("transparent", "paroxysmal", sweeps=True))


if __name__ == "__main__":
    run_parts([counted, searched], parser_for(__doc__))
