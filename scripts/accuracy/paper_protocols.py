"""Each paper's own experiment: python -m scripts.accuracy.paper_protocols FOLDER [PART...]

FOLDER holds afdb, nsrdb, mitdb, iafdb and challenge-2017, from `afgpu download`. As in the
papers, one person's windows are on both sides of a split, or there is no split at all. The
figures are for comparing with the papers, and say nothing of unseen patients.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import afgpu
from afgpu.archive.feature_rows import FeatureOptions, SignalFeatures
from afgpu.cli import main as command
from afgpu.datasets.labelled import Labelled
from afgpu.evaluation.groups import AF, HEALTHY, PATIENT, GroupSamples, measure_groups, t_tests
from afgpu.evaluation.metrics import one_against_rest
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.io.spans import overlaps
from afgpu.training.head import HeadFitter
from afgpu.training.options import TrainOptions
from afgpu.training.paper_heads import midpoint_threshold, youden_threshold
from afgpu.training.starting import starting_model
from afgpu.training.table import InputTable
from scripts.arguments import parser_for, run_parts
from scripts.markdown import print_table

# The papers' thresholds, and on which side of each lies AF. That of ω is read as radians a sample.
PUBLISHED = {"mu": (3.9996, 1), "dmu_dt": (0.9999, 1), "omega": (0.4, -1)}


def headers(database: str) -> list[Path]:
    folder = Path(sys.argv[1], database)
    found = [path for path in sorted(folder.glob("*.hea")) if path.with_suffix(".dat").is_file()]
    return found or sys.exit(f"no records in {folder}; run: afgpu download {database} {folder}")


def sods_samples(paths: list[Path], domain: str, windows: int) -> GroupSamples:
    """The first ``windows`` of each group, shared equally among its people."""
    items = [Labelled(path.stem, path, path.stem, None) for path in paths]
    found = measure_groups(items, SignalFeatures(FeatureOptions("sods", {"domain": domain})))
    values = {
        lead: {
            g: {p: rows[: -(-windows // len(own))] for p, rows in own.items()}
            for g, own in groups.items()
        }
        for lead, groups in found.values.items()
    }
    tests = t_tests(found := replace(found, values=values))
    print_table(["Lead", "Feature", "A", "B", "p"], ([*row[:4], f"{row[-1]:.2g}"] for row in tests))
    return found


def rates(values: np.ndarray, ill: np.ndarray, threshold: float, side: int) -> list[float]:
    found = one_against_rest(ill, (values - threshold) * side > 0)
    return [float(threshold), found["sensitivity"], found["specificity"]]


def sods_2014() -> None:
    """865 windows each of 04126 in AF, 04126 in sinus rhythm, and 16265."""
    paths = [path for path in headers("afdb") + headers("nsrdb") if path.stem in ("04126", "16265")]
    samples, rows = sods_samples(paths, "spectrum", 865), []
    for name in ("mu", "dmu_dt"):
        af, healthy = (samples.of("lead 1", group, name) for group in (AF, HEALTHY))
        values, ill = np.concatenate([af, healthy]), np.arange(len(af) + len(healthy)) < len(af)
        rows.append([name, "published", *rates(values, ill, *PUBLISHED[name])])
        rows.append([name, "fitted", *rates(values, ill, *youden_threshold(values, ill))])
    print_table(["Feature", "Threshold", "Value", "Sensitivity", "Specificity"], rows)


def sods_2016() -> None:
    """Twelve people from each database. The paper's choice is not known, so these are the first."""
    samples, rows = sods_samples(headers("afdb")[:12] + headers("nsrdb")[:12], "time", 11_677), []
    for lead, groups in samples.values.items():
        people = np.array(
            [p for g in (HEALTHY, PATIENT, AF) for p, own in groups[g].items() for _ in own]
        )
        values = (
            np.concatenate([samples.of(lead, g, "omega") for g in (HEALTHY, PATIENT, AF)]) / 250
        )
        ill = ~np.isin(people, list(groups[HEALTHY]))
        rows.append([lead, "published", *rates(values, ill, *PUBLISHED["omega"])])
        rows.append(
            [lead, "midpoint", *rates(values, ill, *midpoint_threshold(values, ill, people))]
        )
    print_table(["Lead", "Threshold", "Value", "Sensitivity", "Specificity"], rows)


def dwt_2015() -> None:
    """180 segments to train and 172 to test. The thesis names no records, so lots are drawn."""
    features, tables = SignalFeatures(FeatureOptions("dwt")), []
    for path in headers("mitdb"):
        table, notes = (
            np.array(list(features.rows(afgpu.read(path)))),
            read_annotations(path.with_suffix(""), "atr"),
        )
        bpm = np.diff(np.searchsorted(notes.beats, table[:, :2]))[:, 0] * 60 / 4.8
        sinus = overlaps(table[:, :2], notes.spans("N", "SBR")) > 4.79
        tables.append(np.column_stack([table[:, 2:], (bpm < 60) + 2 * (bpm > 100)])[sinus])
    for path in headers("iafdb"):
        table = np.array(list(features.rows(afgpu.read(path))))
        tables.append(np.column_stack([table[:, 2:], np.full(len(table), 3)]))
    table = np.random.default_rng(0).permutation(np.concatenate(tables))
    parts = [table[table[:, -1] == number][:88] for number in range(4)]
    train, test = (
        torch.tensor(np.concatenate([part[at] for part in parts])).float()
        for at in (np.s_[:45], np.s_[45:])
    )
    model, ones = starting_model(options := TrainOptions("dwt-anfis")), torch.ones(len(train))
    fitter = HeadFitter(model, options)
    for _ in range(8):  # of twelve passes each, for about the thesis's hundred epochs
        fitter.fit(InputTable(train[:, :5], torch.eye(4)[train[:, 5].long()], ones, ones))
    right = model.head(test[:, :5]).argmax(1) == test[:, 5]
    print_table(
        ["Trained on", "Tested on", "Accuracy"],
        [[len(train), len(test), float(right.float().mean())]],
    )


def trees_2017() -> None:
    folder = Path(sys.argv[1], "challenge-2017")
    labels = ["--labels", str(folder / "REFERENCE-v3.csv")]
    command(
        ["evaluate", str(folder / "training"), *labels, "--model", "fb-teo-trees", "--folds", "10"]
    )


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("folder")
    run_parts([sods_2014, sods_2016, dwt_2015, trees_2017], parser)
