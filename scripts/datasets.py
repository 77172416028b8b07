"""The public databases under AFGPU_DATA, and the folds that every figure uses.

In cinc2017, chapman and vitaldb-beats, a record number divisible by 5 is test, one ending in 1
is validation, and the rest is training. The sets with few patients are cross-validated.
"""

import os
import random
import re
import sys
import warnings
import zlib
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from afgpu.datasets.labelled import Labelled, LabelledSpan
from afgpu.datasets.labels import find_labelled
from afgpu.evaluation.splits import patients_by_class
from afgpu.io.discover import Source, find_sources
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.io.output import write_table

ROOT = Path(__file__).parents[1]
RUNS = Path(os.environ.get("AFGPU_RUNS", ROOT / "runs"))
# The ltafdb patients whose signals are in holter-excerpts.
EXCERPTED = ("01", "10", "104")
FOLDS = 3
# Each set's names in `afgpu download NAME "$AFGPU_DATA/NAME"`, where those are others.
_DOWNLOADED = {
    "cinc2017": ("challenge-2017",),
    "chapman": ("ecg-arrhythmia",),
    "ptbxl": ("ptb-xl",),
    "afpdb30": ("afpdb",),
    **{f"{name}-beats": (name,) for name in ("ltafdb", "afdb", "nsrdb", "nsr2db", "edb")},
}
# Seconds of plain AF in afpdb's continuations, which say only that an episode starts. These are
# model-labelled, from plots of the intervals, and only train.
_AF_IN_AFPDB = dict.fromkeys((16, 28, 32, 42, 46, 48, 50), (5, 300)) | {
    2: (80, 300),
    4: (5, 195),
    6: (205, 300),
    18: (5, 40),
    20: (35, 300),
    30: (5, 228),
    34: (5, 195),
    40: (5, 160),
    44: (95, 300),
}
_LAST_OF_CHAPMAN = 10_646  # the later records of ecg-arrhythmia are Ningbo's, whose AF is "flutter"


def folder(name: str) -> Path:
    if "AFGPU_DATA" not in os.environ:
        sys.exit("set AFGPU_DATA to the folder of databases; see docs/accuracy.md")
    data = Path(os.environ["AFGPU_DATA"])
    return next(
        (data / own for own in (name, *_DOWNLOADED.get(name, ())) if (data / own).is_dir()),
        data / name,
    )


def sources(name: str, beats: str | None = None) -> list[Source]:
    """A set that is not there is left out, as some cannot be downloaded."""
    if not folder(name).is_dir():
        warnings.warn(f"{folder(name)} is not there, and is left out", stacklevel=2)
        return []
    found = find_sources([folder(name)], beats)
    # A download also holds notes and tables, which only look like recordings.
    return [one for one in found if beats or name == "rr-series" or one.path.endswith(".hea")]


@cache
def labelled(name: str) -> list[Labelled]:
    if name == "holter-excerpts" and not folder(name).is_dir():  # the records that were cut, whole
        whole = labelled("ltafdb-beats") + labelled("nsrdb-beats")
        return [item for item in whole if item.record in (*EXCERPTED, "16265")]
    found = find_labelled([folder(name)]) if sources(name) or sources(name, "atr") else []
    # PTB-XL's tenth fold is its official test set. mitdb's x_ records repeat parts of the others.
    return [item for item in found if item.split != "10" and not item.path.stem.startswith("x_")]


def _number(item: Labelled) -> int:
    return int("".join(filter(str.isdigit, item.path.stem)))


def fold(name: str, which: str) -> list[Labelled]:
    def fold_of(item: Labelled) -> str:
        number = _number(item)
        return "test" if number % 5 == 0 else "validation" if number % 10 == 1 else "train"

    items = [i for i in labelled(name) if name != "chapman" or _number(i) <= _LAST_OF_CHAPMAN]
    return [item for item in items if fold_of(item) == which]


def fold_table(name: str) -> Path:
    """A label table with the folds as its ``split`` column, for the public functions."""
    parts = ("train", "validation", "test")
    rows = (
        [one.record, one.label, one.patient, part] for part in parts for one in fold(name, part)
    )
    columns = dict.fromkeys(("record", "label", "patient", "split"), str)
    write_table(path := RUNS / f"{name}-folds.csv", columns, rows)
    return path


def holter() -> list[Labelled]:
    return labelled("mitdb") + labelled("holter-excerpts")


def ptbxl() -> list[Labelled]:
    return labelled("ptbxl") + labelled("ptbxl-filtered")


def _third(items: list[Labelled], number: int) -> list[Labelled]:
    return [i for i in items if zlib.crc32(Path(i.patient).name.encode()) % FOLDS == number]


def dealt(items: list[Labelled], count: int) -> list[list[Labelled]]:
    """Deal patients into folds. The models in ``scripts/folds`` left out just these; keep it so."""
    patients = patients_by_class(items)
    random.Random(0).shuffle(patients)
    patients.sort(key=lambda patient: patient[0])
    return [[item for _, own in patients[at::count] for item in own] for at in range(count)]


def left_out(name: str, number: int) -> list[Labelled]:
    """The training patients of a set whom fold ``number`` has not seen."""
    by_name = {
        "rdb": lambda: rdb("train"),
        "chapman": lambda: fold("chapman", "train") + fold("chapman", "validation"),
        "ludb": ludb,
        "paroxysmal": lambda: aftdb() + afpdb("n") + afpdb("p", 1) + afpdb_af() + afpdb30(),
    }
    if name in by_name:
        return _third(by_name[name](), number)
    if name == "ptbxl":
        return [item for item in ptbxl() if int(item.split) % FOLDS == number]
    return dealt(holter() if name == "holter" else labelled(name), FOLDS)[number]


def fold_path(model: str, number: int) -> Path:
    """The checkpoint that has not seen the patients of fold ``number``."""
    return ROOT / "scripts/folds" / f"{model}-fold{number}.safetensors"


def healthy_days(name: str, part: str) -> list[Source]:
    """Of nsr2db-beats and rr-series, even numbers are ``test`` and odd ones ``train``."""
    found = sources(name, "ecg" if name == "nsr2db-beats" else None)
    healthy = [source for source in found if not source.record.startswith("chf")]
    return [source for source in healthy if int(source.record[-1]) % 2 == (part == "train")]


def afpdb(prefix: str, remainder: int | None = None) -> list[Labelled]:
    """Records ``n*`` (no known AF) or ``p*``; odd ``p*`` are far from any episode."""
    numbered = [
        (source, int(source.record[1:3]))
        for source in sources("afpdb")
        if source.record.endswith("c")
    ]
    return [
        Labelled(source.record, Path(source.path), f"afpdb/{prefix}{(number + 1) // 2}", "not_af")
        for source, number in numbered
        if source.record.startswith(prefix) and remainder in (None, number % 2)
    ]


def afpdb_af() -> list[Labelled]:
    return [
        replace(item, label=None, spans=(LabelledSpan(*span, "af"),))
        for item in afpdb("p", 0)
        if (span := _AF_IN_AFPDB.get(_number(item)))
    ]


def afpdb30() -> list[Labelled]:
    """The half hours before afpdb's ``p*`` records, which hold no sustained AF."""
    return [
        Labelled(record, Path(path), f"afpdb/p{(int(record[1:]) + 1) // 2}", "not_af")
        for record, path in sources("afpdb30")
        if re.fullmatch(r"p\d\d", record)
    ]


def ludb() -> list[Labelled]:
    """Its headers name the rhythm in words."""
    items = []
    for record, path in sources("ludb"):
        text = Path(path).read_text(errors="replace")
        rhythms = {"af": "Atrial fibrillation", "flutter": "flutter"}
        label = next((label for label, words in rhythms.items() if words in text), "not_af")
        items.append(Labelled(record, Path(path), f"ludb/{record}", label))
    return items


def rdb(part: str) -> list[Labelled]:
    """A number divisible by 5 is ``test``. Sinus irregularity may be normal, as it is in CinC."""
    items = [item for item in labelled("rdb") if (_number(item) % 5 == 0) == (part == "test")]
    return [replace(i, label="not_af") if i.path.stem.startswith("si") else i for i in items]


def noise() -> tuple[str, ...]:
    """Electrode motion is the noise that is most like beats, so it is drawn twice as often."""
    return tuple(str(folder("nstdb") / name) for name in ("bw", "em", "em", "ma"))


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
    for record, path in sources("aftdb"):
        rr = np.diff(read_annotations(Path(path).with_suffix(""), "qrs").beats)
        source = _source_of(rr, series)
        if source and source not in EXCERPTED:
            items.append(Labelled(record, Path(path), f"ltafdb/{source}", "af"))
    return items
