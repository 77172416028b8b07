"""The public databases under AFGPU_DATA, and the folds that every figure uses.

In cinc2017, chapman and vitaldb-beats, a record number divisible by 5 is test, one ending in 1
is validation, and the rest is training. The sets with few patients are cross-validated.
"""

import os
import sys
from functools import cache
from pathlib import Path

import numpy as np

from afgpu.datasets.labels import Labelled, find_labelled
from afgpu.evaluation.splits import patient_folds
from afgpu.io.discover import Source, find_sources
from afgpu.io.formats.wfdb_annotations import read_annotations

ROOT = Path(__file__).parents[1]
RUNS = Path(os.environ.get("AFGPU_RUNS", ROOT / "runs"))
# The ltafdb patients whose signals are in holter-excerpts.
EXCERPTED = ("01", "10", "104")
FOLDS = 3


def folder(name: str) -> Path:
    if "AFGPU_DATA" not in os.environ:
        sys.exit("set AFGPU_DATA to the folder of databases; see docs/accuracy.md")
    return Path(os.environ["AFGPU_DATA"]) / name


@cache
def labelled(name: str) -> list[Labelled]:
    return find_labelled([folder(name)])


def fold(name: str, which: str) -> list[Labelled]:
    def fold_of(item: Labelled) -> str:
        number = int("".join(filter(str.isdigit, item.path.stem)))
        return "test" if number % 5 == 0 else "validation" if number % 10 == 1 else "train"

    return [item for item in labelled(name) if fold_of(item) == which]


def holter() -> list[Labelled]:
    return labelled("mitdb") + labelled("holter-excerpts")


def ptbxl() -> list[Labelled]:
    return labelled("ptbxl") + labelled("ptbxl-filtered")


def left_out(name: str, number: int) -> list[Labelled]:
    """The patients that fold ``number`` is tested on, of holter, ptbxl, svdb or cudb."""
    if name == "ptbxl":
        return [item for item in ptbxl() if int(item.split) % FOLDS == number]
    return patient_folds(holter() if name == "holter" else labelled(name), FOLDS)[number]


def healthy_days(name: str, part: str) -> list[Source]:
    """Of nsr2db-beats and rr-series, even numbers are ``test`` and odd ones ``train``."""
    sources = find_sources([folder(name)], "ecg" if name == "nsr2db-beats" else None)
    healthy = [source for source in sources if not source.record.startswith("chf")]
    return [source for source in healthy if int(source.record[-1]) % 2 == (part == "train")]


def afpdb(prefix: str, remainder: int | None = None) -> list[Labelled]:
    """Records ``n*`` (no known AF) or ``p*``; odd ``p*`` are far from any episode."""
    numbered = [(source, int(source.record[1:3])) for source in find_sources([folder("afpdb")])]
    return [
        Labelled(source.record, Path(source.path), f"afpdb/{prefix}{(number + 1) // 2}", "not_af")
        for source, number in numbered
        if source.record.startswith(prefix) and remainder in (None, number % 2)
    ]


def afpdb30() -> list[Labelled]:
    """The half hours before afpdb's ``p*`` records, which hold no sustained AF."""
    return [
        Labelled(record, Path(path), f"afpdb/p{(int(record[1:]) + 1) // 2}", "not_af")
        for record, path in find_sources([folder("afpdb30")])
    ]


def ludb() -> list[Labelled]:
    """Its headers name the rhythm in words."""
    items = []
    for record, path in find_sources([folder("ludb")]):
        if path.endswith(".hea"):
            text = Path(path).read_text(errors="replace")
            label = (
                "af"
                if "Atrial fibrillation" in text
                else "flutter"
                if "flutter" in text
                else "not_af"
            )
            items.append(Labelled(record, Path(path), f"ludb/{record}", label))
    return items


def noise() -> tuple[str, ...]:
    return tuple(str(folder("nstdb") / name) for name in ("bw", "em", "ma"))


def _source_of(rr: np.ndarray, series: dict[str, np.ndarray]) -> str | None:
    """The long record that holds these RR intervals, judged by three runs of twelve."""
    for name, long in series.items():
        for run in (rr[start : start + 12] for start in (2, len(rr) // 2, len(rr) - 14)):
            places = np.flatnonzero(np.abs(long[:-12] - run[0]) < 0.025)
            for offset in range(1, 12):
                places = places[np.abs(long[places + offset] - run[offset]) < 0.025]
            if len(places) and run.std() > 0.06:
                return name
    return None


@cache
def aftdb() -> list[Labelled]:
    """aftdb was cut from ltafdb. Patients who are also in holter-excerpts are left out."""
    series = {
        item.record: np.diff(read_annotations(item.path.with_suffix(""), "atr").beats)
        for item in labelled("ltafdb-beats")
    }
    items = []
    for record, path in find_sources([folder("aftdb")]):
        rr = np.diff(read_annotations(Path(path).with_suffix(""), "qrs").beats)
        source = _source_of(rr, series)
        if source and source not in EXCERPTED:
            items.append(Labelled(record, Path(path), f"ltafdb/{source}", "af"))
    return items
