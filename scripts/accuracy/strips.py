"""Figures on short recordings with one label each."""

from collections import Counter

import numpy as np

import afgpu
from afgpu.analysis.events import spans_of
from afgpu.evaluation.evaluate import evaluate
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.io.given import recording_of
from scripts import datasets
from scripts.accuracy import judging
from scripts.markdown import interval, print_table

_STRIP_S = 10


def cinc() -> None:
    rows = []
    for model in judging.MODELS:
        found = judging.by_label(model, datasets.fold("cinc2017", "test"))
        each, overall = [row["f1"] for row in found["classes"].values()], found["overall"]
        rows.append([model, interval(overall["mean_f1"]), *each, overall["calibration_error"][0]])
    print_table(["Model", "Mean F1", "Normal", "AF", "Other", "Noisy", "Calibration error"], rows)


def agreement() -> None:
    """How often the rule that fires most concludes what the model calls."""
    recordings, rows = [afgpu.read(item.path) for item in datasets.fold("cinc2017", "test")], []
    for name in (*judging.MODELS, "rr"):
        model = afgpu.load(name)
        calls = [result.label for result in judging.analyser(name).score(recordings)]
        agreed = 0
        for recording, call in zip(recordings, calls, strict=True):
            why = afgpu.explain(recording, model=model)
            concluded = why.rules[0].text.lower().rpartition("then ")[2]
            agreed += concluded.replace("flutter", "other") == call
        rows.append([name, f"{agreed / len(recordings):.1%}"])
    print_table(["Model", "The strongest rule's THEN is the call"], rows)


def chapman() -> None:
    items = datasets.fold("chapman", "test")
    found = {model: judging.by_label(model, items)["overall"] for model in judging.MODELS}
    rows = (
        [m, interval(one["accuracy"], ".1%"), interval(one["af_f1"])] for m, one in found.items()
    )
    print_table(["Model", "Accuracy", "AF F1"], rows)


def ptbxl() -> None:
    rows = []
    for model in judging.MODELS:
        found = evaluate(judging.cross_validated(model, "ptbxl")).metrics["labels"]
        af = found["classes"]["af"]
        rows.append([model, interval(found["overall"]["af_f1"]), af["sensitivity"], af["ppv"]])
    print_table(["Model", "AF F1", "Sensitivity", "PPV"], rows)


def _fibrillation_strips(fold: int) -> list[afgpu.Recording]:
    strips = []
    for item in datasets.left_out("cudb", fold):
        lead = afgpu.read(item.path).leads[0]
        for start, end in read_annotations(item.path.with_suffix(""), "atr").ventricular_flutter:
            for time in np.arange(start, end - _STRIP_S, _STRIP_S):
                x = lead.read(round(time * lead.fs), round((time + _STRIP_S) * lead.fs))
                strips.append(recording_of(x, lead.fs))
    return strips


def cudb() -> None:
    """Ventricular fibrillation, in strips of 10 s."""
    classes, rows = ("ventricular", "noisy", "other", "af", "normal"), []
    for model in judging.MODELS:
        calls = Counter(
            "ventricular" if len(spans_of(result.events, "ventricular")) else result.label
            for fold in range(datasets.FOLDS)
            for result in judging.analyser(model, fold).score(_fibrillation_strips(fold))
        )
        rows.append([model, *(calls[name] for name in classes)])
    print_table(["Model", *classes], rows)
