"""The CinC test fold under `default`, with another gain or rate, and with added noise."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.signal import resample_poly
from torch import Tensor

import afgpu
from afgpu.analysis.options import ScoreOptions
from afgpu.batching.analyser import Analyser
from afgpu.io.given import recording_of
from scripts import datasets
from scripts.markdown import print_table


def signal_level(x: Tensor, fs: int) -> float:
    """The root of the Noise Stress Test's signal power, an eighth of the squared QRS swing."""
    pieces = x.unfold(0, 3 * fs // 2, 3 * fs // 2)
    return float((pieces.amax(1) - pieces.amin(1)).median()) / 8**0.5


def cinc_signals() -> list[np.ndarray]:
    return [afgpu.read(item.path).signal for item in datasets.fold("cinc2017", "test")]


def called(signals: list[np.ndarray], fs: float = 300) -> np.ndarray:
    results = Analyser(ScoreOptions()).score([recording_of(x, fs) for x in signals])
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


def bfloat16() -> None:
    """The GPU's shortcut, as the CPU's autocast computes it."""
    recordings = [recording_of(x, 300) for x in cinc_signals()]
    exact = Analyser(ScoreOptions()).score(recordings)
    with torch.autocast("cpu", torch.bfloat16):
        coarse = Analyser(ScoreOptions()).score(recordings)
    pairs = list(zip(exact, coarse, strict=True))
    changes = np.abs([a.probabilities["af"] - b.probabilities["af"] for a, b in pairs])
    changed = f"{np.mean([a.label != b.label for a, b in pairs]):.1%}"
    print_table(
        ["Labels changed", "Change in the probability of AF: mean", "Largest"],
        [[changed, f"{changes.mean():.4f}", changes.max()]],
    )
