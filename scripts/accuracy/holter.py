"""Figures on long recordings: episodes, beat types, ectopy and lost packets."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import afgpu
from afgpu.evaluation.evaluate import Scored, evaluate, score_labelled
from afgpu.evaluation.standards import Standard, choose_standard
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.io.recording import Channel
from afgpu.io.spans import lengths, overlaps, union
from scripts import datasets
from scripts.accuracy import judging
from scripts.markdown import interval, print_table

_SHIFTS_S = 0.0, 0.3, 1.1, 2.5, 4.2, 5.6, 7.0
_PACKET_S, _LOST_SHARE, _NEAR_BEATS = 0.5, 0.05, 6


def _overall(judged: list[Scored], standard: Standard) -> dict[str, Any]:
    return evaluate(judged, standard).metrics["rhythms"]["overall"]


def _holter_column(model: str) -> dict[str, str]:
    usual, brief, every = (
        list(judging.cross_validated(model, "holter", min_episode_s=least)) for least in (30, 5, 0)
    )
    long, short = _overall(usual, Standard()), _overall(brief, Standard())
    ec57 = _overall(every, choose_standard("ec57"))
    return {
        "Duration F1": interval(long["duration_f1"]),
        "Duration sensitivity": interval(long["duration_sensitivity"]),
        "Duration PPV": interval(long["duration_ppv"]),
        "Duration F1, flutter as not AF": interval(
            _overall(usual, Standard(flutter="other"))["duration_f1"]
        ),
        "Not analysable": interval(long["unanalysable"], ".1%"),
        "From 5 s: duration F1": interval(short["duration_f1"]),
        "From 5 s: episode sensitivity": interval(short["episode_sensitivity_over_5s"]),
        "From 5 s: episode PPV": interval(short["episode_ppv"]),
        "From 5 s: F1, matched one to one": interval(short["matched_episode_f1"]),
        "From 5 s: median edge error, beats": interval(short["edge_error_beats"], "g"),
        "EC57: episode sensitivity, PPV": f"{ec57['episode_sensitivity'][0]:.3f}, "
        f"{ec57['episode_ppv'][0]:.3f}",
        "EC57: duration sensitivity, PPV": f"{ec57['duration_sensitivity'][0]:.3f}, "
        f"{ec57['duration_ppv'][0]:.3f}",
    }


def holter() -> None:
    columns = [_holter_column(model) for model in judging.MODELS]
    print_table(["", *judging.MODELS], ([name, *(c[name] for c in columns)] for name in columns[0]))


def episodes(model: str = "default") -> None:
    """afdb-episodes, which no model was trained on."""
    items = datasets.labelled("afdb-episodes")
    long, brief = (
        _overall(
            list(score_labelled(judging.analyser(model, min_episode_s=least), items)), Standard()
        )
        for least in (30, 5)
    )
    print_table(
        ["Duration F1", "From 5 s: duration F1", "Matched episode F1", "Median edge error, beats"],
        [
            [
                *(interval(one["duration_f1"]) for one in (long, brief)),
                interval(brief["matched_episode_f1"]),
                interval(brief.get("edge_error_beats", (np.nan,) * 3), "g"),
            ]
        ],
    )


def beats() -> None:
    """mitdb's beats, found and typed."""
    kinds, rows = {"Any beat": "beat", "N": "n_beat", "S": "s_beat", "V": "v_beat"}, []
    for model in judging.MODELS:
        judged = judging.cross_validated(model, "holter")
        found = _overall([p for p in judged if p[0].path.parent.name == "mitdb"], Standard())
        rows += [
            [model, title, interval(found[f"{kind}_sensitivity"]), interval(found[f"{kind}_ppv"])]
            for title, kind in kinds.items()
            if f"{kind}_ppv" in found
        ]
    print_table(["Model", "Type", "Sensitivity", "PPV"], rows)


def _near_s_beats(pair: Scored) -> tuple[float, float]:
    """The seconds within six beats of an S beat, and how many of them were called AF."""
    item, result = pair
    assert isinstance(result, afgpu.Result)
    notes = read_annotations(item.path.with_suffix(""), "atr")
    reach = np.flatnonzero(notes.beat_types == "S")[:, None] + [-_NEAR_BEATS, _NEAR_BEATS]
    near = union(notes.beats[reach.clip(0, len(notes.beats) - 1)])
    called = np.array([episode[:2] for episode in result.episodes])
    return lengths(near).sum(), overlaps(near, called).sum()


def svdb() -> None:
    rows = []
    for model in judging.MODELS:
        near, called = np.sum([*map(_near_s_beats, judging.cross_validated(model, "svdb"))], 0)
        rows.append([model, f"{near / 3600:.1f}", f"{called / near:.2%}"])
    print_table(["Model", "Hours within six beats of an S beat", "Called AF"], rows)


def _with_lost_packets(recording: afgpu.Recording, evenly: bool, seed: int) -> afgpu.Recording:
    packet = (np.arange(recording.leads[0].length) / recording.fs / _PACKET_S).astype(int)
    lost = np.random.default_rng(seed).random(packet[-1] + 1) < _LOST_SHARE
    missing = packet % round(1 / _LOST_SHARE) == 7 if evenly else lost[packet]
    leads = (
        Channel.of(np.where(missing, np.nan, lead.read(0, lead.length)), lead.fs, lead.name)
        for lead in recording.leads
    )
    return replace(recording, leads=tuple(leads))


def _burden_changes(model: str, shipped: bool = False) -> Iterator[list[float]]:
    for fold in range(datasets.FOLDS):
        analyser = judging.analyser(model, None if shipped else fold)
        for seed, item in enumerate(datasets.left_out("holter", fold)):
            whole = afgpu.read(item.path)
            versions = [whole, *(_with_lost_packets(whole, way, seed) for way in (False, True))]
            before, *after = (result.af_burden or 0.0 for result in analyser.score(versions))
            yield [abs(burden - before) for burden in after]


def packets() -> None:
    """The largest change in any Holter record's burden when 5% of 0.5 s packets are lost."""
    rows = [[model, *np.max([*_burden_changes(model)], 0)] for model in judging.MODELS]
    rows.append(["default, as shipped", *np.max([*_burden_changes("default", shipped=True)], 0)])
    print_table(["Model", "Lost at random", "Lost evenly"], rows)


def _shifted(recording: afgpu.Recording, seconds: float) -> afgpu.Recording:
    first = round(seconds * recording.fs)
    leads = (
        Channel.of(lead.read(first, lead.length), lead.fs, lead.name) for lead in recording.leads
    )
    return replace(recording, leads=tuple(leads))


def shifts() -> None:
    """How far the burden and the count of episodes move when up to 7 s are cut from the start."""
    rows: list[tuple[str, float, str]] = []
    for fold in range(datasets.FOLDS):
        analyser = judging.analyser("default", fold)
        for item in datasets.left_out("holter", fold):
            results = analyser.score([_shifted(afgpu.read(item.path), s) for s in _SHIFTS_S])
            burdens, counts = zip(
                *((r.af_burden or 0.0, len(r.episodes)) for r in results), strict=True
            )
            rows.append((item.record, float(np.ptp(burdens)), f"{min(counts)} to {max(counts)}"))
    print_table(
        ["Record", "Range of the burden", "Episodes"], sorted(rows, key=lambda row: -row[1])[:4]
    )
