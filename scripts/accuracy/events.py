"""Figures of the detector and of events: beats, pauses, ventricular rhythms and flutter."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from torch import Tensor, nn

import afgpu
from afgpu import dsp
from afgpu.analysis.events import spans_of
from afgpu.datasets.labelled import Labelled
from afgpu.evaluation.beats import tally_beats
from afgpu.evaluation.evaluate import Scored, evaluate, score_labelled
from afgpu.io.formats.wfdb_annotations import Annotations, read_annotations
from afgpu.io.spans import lengths, overlaps
from scripts import datasets
from scripts.accuracy import judging
from scripts.markdown import interval, print_table

_MOTION_DB, _PAUSE_ERROR_S, _LONG_S, _FS = 6.0, 0.5, 10.0, 100.0


def _notes(item: Labelled) -> Annotations:
    return read_annotations(item.path.with_suffix(""), "atr")


def _in_mitdb(item: Labelled) -> bool:
    return item.path.parent.name == "mitdb"


def _first_lead(path: object, first_share: float = 0.0) -> Tensor:
    lead = afgpu.read(str(path)).leads[0]
    x = torch.from_numpy(lead.read(round(first_share * lead.length), lead.length))
    return dsp.Resample(lead.fs, _FS)(x[None])[0]


def _signal_level(x: Tensor) -> float:
    """The root of an eighth of the squared QRS swing, as the median of seven pieces of 1.5 s."""
    pieces = x[(torch.linspace(0, 0.7, 7) * len(x)).long()[:, None] + torch.arange(150)]
    return float((pieces.amax(1) - pieces.amin(1)).median()) / 8**0.5


@torch.no_grad()
def beat_errors(
    detector_of: Callable[[int], nn.Module], folds: Iterable[int] = range(datasets.FOLDS)
) -> list[int]:
    """False and missed beats in mitdb's first leads; and the same with electrode motion."""
    motion, errors = _first_lead(datasets.folder("nstdb") / "em", 2 / 3), np.zeros(4, int)
    motion = (motion - motion.mean()) / motion.std() * 10 ** (-_MOTION_DB / 20)
    for fold in folds:
        detector = detector_of(fold)
        for item in filter(_in_mitdb, datasets.left_out("holter", fold)):
            x, notes = _first_lead(item.path)[None], _notes(item)
            noise = motion.repeat(4)[: x.shape[1]] * _signal_level(x[0])
            for at, signal in ((0, x), (2, x + noise)):
                beats = detector(signal)[0].numpy()
                beats = beats[np.isfinite(beats)]
                counts = tally_beats(notes, beats, np.full(len(beats), "Q"), 0.0)
                errors[at : at + 2] += [
                    counts[f"beat_{side}"] - counts["beat_agreed"] for side in ("called", "marked")
                ]
    return errors.tolist()


def detector() -> None:
    def learned(fold: int) -> nn.Module:
        return afgpu.load(datasets.fold_path("default", fold)).detector

    rows = [
        ["default", *beat_errors(learned)],
        ["`dsp.BeatDetector`", *beat_errors(lambda _: dsp.BeatDetector(_FS))],
    ]
    print_table(["", "False", "Missed", "False, in motion", "Missed, in motion"], rows)


def _scored(name: str, model: str = "default") -> Iterator[tuple[Labelled, afgpu.Result]]:
    for item, result in judging.cross_validated(model, name):
        assert isinstance(result, afgpu.Result), result
        yield item, result


def _longest_interval(notes: Annotations) -> float:
    intervals = np.stack([notes.beats[:-1], notes.beats[1:]], -1)
    return float(lengths(intervals)[overlaps(intervals, notes.ventricular_flutter) == 0].max())


def pauses() -> None:
    rows = []
    for model in ("default", "transparent"):
        own = [pair for pair in _scored("holter", model) if _in_mitdb(pair[0])]
        found = {
            i.record: (r.summary.longest_pause or [0])[0] - _longest_interval(_notes(i))
            for i, r in own
        }
        wrong = sorted(name for name, error in found.items() if abs(error) > _PAUSE_ERROR_S)
        rows.append([model, f"{len(own) - len(wrong)} of {len(own)}", ", ".join(wrong)])
    print_table(["Model", "Longest pause right to 0.5 s", "Wrong in"], rows)
    rows = []
    for item, result in _scored("vfdb"):
        asystoles = _notes(item).spans("ASYS")
        for span in asystoles[lengths(asystoles) >= _LONG_S]:
            shares = (
                overlaps(span[None], spans_of(result.events, kind))[0] / np.ptp(span)
                for kind in ("pause", "ventricular")
            )
            rows.append(
                [
                    item.record,
                    f"{span[0]:.0f} to {span[1]:.0f}",
                    *(f"{share:.0%}" for share in shares),
                ]
            )
    print_table(
        ["vfdb record", "Asystole, s", "In a `pause`", "In a `ventricular` event"], sorted(rows)
    )


def ventricular() -> None:
    sets = {name: list(_scored(name)) for name in ("vfdb", "cudb")}
    rows = []
    for name, own in (sets | {"both": sets["vfdb"] + sets["cudb"]}).items():
        found = evaluate(own).metrics["rhythms"]["events"]["ventricular"]
        rows.append([name, *found.values()])
    print_table(["", "Annotated", "Found", "Called", "True", "Share of their time found"], rows)
    free = {
        "afpdb30": [result for item, result in _scored("paroxysmal") if item in datasets.afpdb30()],
        "holter-excerpts": [result for item, result in _scored("holter") if not _in_mitdb(item)],
        "cinc2017": [
            result
            for _, result in (
                *_unseen("cinc2017", "validation"),
                *_unseen("cinc2017", "test"),
            )
        ],
    }
    free["all"] = [result for own in free.values() for result in own]
    rows = [
        [
            name,
            f"{sum(one.duration_s for one in own) / 3600:.0f}",
            sum(len(spans_of(one.events, "ventricular")) for one in own),
        ]
        for name, own in free.items()
    ]
    print_table(["", "Hours", "`ventricular` events"], rows)


def _unseen(name: str, part: str) -> list[tuple[Labelled, afgpu.Result]]:
    """A part that no fold's networks were trained on."""
    judged = score_labelled(judging.analyser("default", 0), datasets.fold(name, part))
    return [(item, result) for item, result in judged if isinstance(result, afgpu.Result)]


def clinical() -> list[Scored]:
    """Every ECG of chapman, PTB-XL and ludb, under a model that has not seen it."""
    sets = [pair for name in ("chapman", "ptbxl", "ludb") for pair in _scored(name)]
    return [*sets, *_unseen("chapman", "test")]


def flutter() -> None:
    judged = clinical()
    found = evaluate(judged).metrics["atrial_flutter"]
    print_table(
        ["Flutter", "Of all", *found["overall"]],
        [[found["flutter"], found["recordings"], *map(interval, found["overall"].values())]],
    )
    rows = []
    for label in ("flutter", "af"):
        own = [
            result
            for item, result in judged
            if item.label == label and isinstance(result, afgpu.Result)
        ]
        as_flutter = sum(bool(one.flutter_burden) for one in own)
        rates = [one.atrial_rate_bpm for one in own if one.atrial_rate_bpm]
        quartiles = "{:.0f} ({:.0f} to {:.0f})".format(*np.quantile(rates, [0.5, 0.25, 0.75]))
        rows.append(
            [
                label,
                len(own),
                as_flutter,
                sum(one.label == "af" for one in own),
                len(rates),
                quartiles,
            ]
        )
    print_table(
        [
            "Labelled",
            "ECGs",
            "Called flutter",
            "Called AF",
            "With an atrial rate",
            "Its median and quartiles",
        ],
        rows,
    )
