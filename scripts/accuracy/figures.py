"""The figures of docs/accuracy.md: python -m scripts.accuracy.figures [PART...]

`holter` needs the models that `train_models.py teacher base folds` leaves in runs/.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.signal import resample_poly

import afgpu
from afgpu.analysis.api import recording_of
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.scorer import Scorer
from afgpu.datasets.labels import Labelled
from afgpu.dsp import BeatDetector, Resample
from afgpu.evaluation.evaluate import evaluate, judge
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.training.augment import signal_level
from scripts import datasets
from scripts.tables import interval, print_table, run_parts

MODELS = "default", "transparent"


def labels_of(model: str, items: list[Labelled]) -> dict[str, Any]:
    return evaluate(judge(Scorer(ScoreOptions(model)), items)).summary()["labels"]


def cinc() -> None:
    rows = []
    for model in MODELS:
        found = labels_of(model, datasets.fold("cinc2017", "test"))
        each, overall = [row["f1"] for row in found["classes"].values()], found["overall"]
        rows.append([model, interval(overall["mean_f1"]), *each, overall["calibration_error"][0]])
    print_table(["Model", "Mean F1", "Normal", "AF", "Other", "Noisy", "Calibration error"], rows)


def chapman() -> None:
    found = {m: labels_of(m, datasets.fold("chapman", "test"))["overall"] for m in MODELS}
    rows = (
        [m, interval(one["accuracy"], ".1%"), interval(one["af_f1"])] for m, one in found.items()
    )
    print_table(["Model", "Accuracy", "AF F1"], rows)


def cinc_signals() -> list[np.ndarray]:
    return [afgpu.read(item.path).signal for item in datasets.fold("cinc2017", "test")]


def called(signals: list[np.ndarray], fs: float = 300) -> np.ndarray:
    results = Scorer(ScoreOptions()).score([recording_of(x, fs) for x in signals])
    return np.array([result.label for result in results])


def robustness() -> None:
    signals = cinc_signals()
    before = called(signals)
    after = {
        name: called([gain * x for x in signals])
        for name, gain in (("Flipped", -1), ("× 0.5", 0.5), ("× 2", 2))
    }
    for fs in (128, 500):
        after[f"{fs} Hz"] = called([resample_poly(x, fs, 300, padtype="edge") for x in signals], fs)
    print_table(
        ["", *after], [["Labels changed", *(f"{np.mean(a != before):.1%}" for a in after.values())]]
    )


def _matched(truth: np.ndarray, found: np.ndarray) -> int:
    """Pairs that are each other's nearest, and within 150 ms."""

    def nearest(times: np.ndarray, among: np.ndarray) -> np.ndarray:
        return np.searchsorted((among[1:] + among[:-1]) / 2, times)

    partner = nearest(truth, found)
    mutual = nearest(found[partner], truth) == np.arange(len(truth))
    return int((mutual & (np.abs(found[partner] - truth) <= 0.15)).sum())


def beats() -> None:
    """The first lead, without ventricular flutter, which has no beats to find (as in EC57)."""
    import sleepecg

    counts = {"afgpu": np.zeros(3), "sleepecg": np.zeros(3)}
    for item in datasets.labelled("mitdb"):
        x, notes = (
            afgpu.read(item.path, lead="0").signal,
            read_annotations(item.path.with_suffix(""), "atr"),
        )
        ours = BeatDetector(100)(Resample(360, 100)(torch.from_numpy(x)[None]))[0].numpy()
        theirs = sleepecg.detect_heartbeats(x.astype(float), 360) / 360
        for name, times in zip(counts, (ours[np.isfinite(ours)], theirs), strict=True):
            flutter = notes.ventricular_flutter.ravel()
            truth, found = (t[np.searchsorted(flutter, t) % 2 == 0] for t in (notes.beats, times))
            counts[name] += _matched(truth, found), len(truth), len(found)
    rows = (
        [name, f"{true:,.0f}", f"{hit / true:.2%}", f"{hit / found:.2%}"]
        for name, (hit, true, found) in counts.items()
    )
    print_table(["Detector", "Beats", "Sensitivity", "Positive predictivity"], rows)


def holter() -> None:
    judged = [
        pair
        for number, fold in enumerate(datasets.holter_folds())
        for pair in judge(
            Scorer(ScoreOptions(str(datasets.RUNS / f"fold{number}.safetensors"))), fold
        )
    ]
    found = [
        evaluate(judged, flutter).summary()["rhythms"]["overall"]
        for flutter in ("exclude", "other")
    ]
    rows = ([name.replace("_", " "), *(interval(one[name]) for one in found)] for name in found[0])
    print_table(["", "Flutter left out", "Flutter is not AF"], rows)


def rr() -> None:
    rows = []
    for name, extension in (("afdb-beats", "qrs"), ("nsrdb-beats", "atr")):
        judged = judge(Scorer(ScoreOptions(beats=extension)), datasets.labelled(name))
        found = evaluate(judged, "other").summary()["rhythms"]
        rates = (found["overall"][f"duration_{key}"] for key in ("sensitivity", "specificity"))
        rows.append(
            [
                name,
                round(found["hours"]),
                *(interval(r, ".2%") if r[0] > 0 else "no AF" for r in rates),
            ]
        )
    print_table(["Database", "Hours", "Sensitivity", "Specificity"], rows)


def _noise_rows() -> Iterator[list[str]]:
    truth = np.array([item.label for item in datasets.fold("cinc2017", "test")])
    signals = [x for x, label in zip(cinc_signals(), truth, strict=True) if label != "noisy"]
    truth, rng = truth[truth != "noisy"], np.random.default_rng(0)
    leads = [lead for path in datasets.noise() for lead in afgpu.read(path).leads]
    tracks = [resample_poly(lead.read(lead.length * 2 // 3, lead.length), 5, 6) for lead in leads]
    noises = []
    for at, x in enumerate(signals):
        piece = tracks[at % len(tracks)][
            (start := rng.integers(100, len(tracks[0]) - len(x) - 100)) : start + len(x)
        ]
        noises.append((piece - piece.mean()) / piece.std() * signal_level(torch.from_numpy(x), 300))
    for decibels in (None, 24, 18, 12, 6, 0, -6, -12):
        gain = 0 if decibels is None else 10 ** (-decibels / 20)
        label = called([x + gain * noise for x, noise in zip(signals, noises, strict=True)])
        read, af = label != "noisy", truth == "af"
        shares = (
            ~read,
            (label == truth)[read],
            ((label == "af") == af)[read],
            label[af] == "af",
            label[~af] == "af",
        )
        yield [
            "none added" if decibels is None else f"{decibels} dB",
            *(f"{share.mean():.1%}" for share in shares),
        ]


def noise() -> None:
    """The last third of each nstdb lead, which training never reads."""
    heading = [
        "Noise",
        "Abstains",
        "Class right, of the rest",
        "AF or not right, of the rest",
        "AF found",
        "AF invented",
    ]
    print_table(heading, _noise_rows())


if __name__ == "__main__":
    run_parts([cinc, chapman, robustness, beats, holter, rr, noise], sys.argv[1:])
