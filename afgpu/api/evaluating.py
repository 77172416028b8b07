"""``afgpu.evaluate``: a model against labels or rhythm annotations."""

import json
import logging
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from afgpu.analysis.options import ScoreOptions
from afgpu.api.given_models import ModelGiven, analyser_for
from afgpu.api.progress import ShowProgress, silently
from afgpu.batching.analyser import Analyser
from afgpu.checks import checked
from afgpu.datasets.given import LabelMap, labelled_of, vocabulary_of, with_joined
from afgpu.datasets.labelled import Labelled
from afgpu.errors import UsageError
from afgpu.evaluation import evaluate as evaluating
from afgpu.evaluation.evaluate import Evaluation, Scored
from afgpu.evaluation.overlap import trained_on, without_trained
from afgpu.evaluation.splits import in_split, part_of
from afgpu.evaluation.standards import Standard, choose_standard
from afgpu.evaluation.thresholds import Sweep
from afgpu.io.atomic import replacing
from afgpu.io.output import write_table
from afgpu.io.recording import ReadOptions
from afgpu.models.checkpoint import load
from afgpu.models.devices import Device

log = logging.getLogger("afgpu")


@checked()
def evaluate(
    data: Any,
    model: ModelGiven = None,
    *,
    out: str | Path | None = None,
    labels: Any = None,
    patients: Any = None,
    label_map: LabelMap = None,
    unlisted: str | None = None,
    split: str | int | None = None,
    include_trained: bool = False,
    folds: int | None = None,
    epochs: int | None = None,
    seed: int = 0,
    flutter: str | None = None,
    standard: str | None = None,
    fs: float | None = None,
    lead: str | int | None = None,
    units: str | None = None,
    beats: str | None = None,
    min_episode: float | None = None,
    device: Device = None,
    workers: int | None = None,
    threshold: float | None = None,
    sensitivity: float | None = None,
    signals: str | None = None,
    encoding: str | None = None,
    keep_ids: bool = False,
    join: str | Path | None = None,
    against: ModelGiven = None,
    progress: ShowProgress = silently,
) -> Evaluation:
    """Measure a model. The options are the flags of ``afgpu evaluate``.

    Args:
        data: As for :func:`afgpu.train`: paths, or arrays with ``labels`` and ``fs``.
        out: A folder for ``metrics.json``, ``predictions.csv``, ``disagreements.html`` and plots.
        split: The part of a label table to use. By default ``test`` if it has one, and else all.
        include_trained: Keep the recordings that the model was trained on, whose patients are
            otherwise left out. Either way, ``metrics["trained_on"]`` counts the recordings.
        folds: Cross-validate by patient, training a model of this kind afresh for each fold.
        min_episode: The shortest episode to call, in seconds: 30, or 0 under a ``standard``.
        threshold: The probability from which AF is called.
        sensitivity: Find the highest threshold that reaches this one, as ``for_sensitivity``.
        join: A table that gives the recordings' patients, and their split if it has that column.
        against: A second model. Both are measured on the recordings that trained neither, and
            ``metrics["against"]`` has their differences, with paired intervals.

    >>> found = afgpu.evaluate("recordings")
    >>> found.metrics["labels"]["classes"]["af"]["sensitivity"]
    1.0
    >>> list(found.predictions.columns[:4])
    ['record', 'label', 'prediction', 'p_af']
    """
    rules = choose_standard(standard, flutter)
    reading = ReadOptions.given(
        lead, fs, units, signals=signals, encoding=encoding, keep_ids=keep_ids
    )
    if sensitivity is not None and not 0 < sensitivity <= 1:
        raise UsageError(f"a sensitivity is above 0 and at most 1, such as 0.98; not {sensitivity}")
    if epochs and not folds:
        raise UsageError("--epochs goes with --folds")
    if folds and against:
        raise UsageError("--against compares two trained models; leave out --folds")
    if out is not None and Path(out).is_file():
        raise UsageError(f"{out} is a file; --out names a folder")
    least_s = min_episode if min_episode is not None else 0.0 if standard else 30.0
    scoring = ScoreOptions(
        None, reading, beats, least_s, device, workers, threshold=threshold, sweeps=True
    )
    named = (model,) if against is None else (model, against)
    analyser, *rivals = analysers = [_analyser(one, scoring, rules) for one in named]
    classes = tuple(dict.fromkeys(name for one in analysers for name in one.model.classes))
    items = labelled_of(
        data, labels, patients, reading, vocabulary_of(label_map, classes), unlisted
    )
    items = items if join is None else with_joined(items, Path(join), encoding)
    if folds:
        items, count = _unseen_by_folds(
            analyser, in_split(items, str(split or "all")), include_trained
        )
        judged = _cross_validated(analyser, items, folds, epochs, seed)
        overlap = {"recordings": count, "included": bool(include_trained)}
    else:
        items, seen = _chosen(items, split), set[Labelled]()
        for one in analysers:
            one.model.check_trained()
            seen |= (own := trained_on(one.model, items, one.reading, one.options.beats))
            items = without_trained(one.model, items, own, include_trained)
        overlap = {"recordings": len(seen), "included": bool(include_trained)}
        judged = evaluating.score_labelled(analyser, items)

    def measured(one: Analyser, outcomes: Iterable[Scored]) -> Evaluation:
        shown = progress(outcomes, len(items))
        return evaluating.evaluate(shown, rules, items, Sweep(one, sensitivity))

    evaluation = replace(measured(analyser, judged), trained_on=overlap)
    for rival in rivals:
        evaluation = evaluation.beside(measured(rival, evaluating.score_labelled(rival, items)))
    if sensitivity is not None:
        log.warning(
            "Note: a threshold that is chosen on these recordings fits them better than it will "
            "others. Confirm it on other patients, with --threshold.\n"
        )
    _note_unlabelled_time(evaluation)
    if out is not None:
        _write(evaluation, reading, Path(out))
    return evaluation


def _analyser(model: ModelGiven, scoring: ScoreOptions, rules: Standard) -> Analyser:
    analyser = analyser_for(model, scoring)
    if rules.flutter == "af" and "flutter" in analyser.model.outcomes:
        return Analyser(replace(analyser.options, flutter="af"), analyser.model)
    return analyser


def _chosen(items: list[Labelled], split: str | int | None) -> list[Labelled]:
    if split is None and any(item.split for item in items):
        if any(part_of(item) == "test" for item in items):
            split = "test"
            log.warning("Note: only the test split is used; --split all takes every recording.\n")
        else:
            log.info("Note: no split is called test, so all are used; --split chooses one.\n")
    return in_split(items, str(split or "all"))


def _cross_validated(
    analyser: Analyser, items: list[Labelled], folds: int, epochs: int | None, seed: int
) -> Iterable[Scored]:
    from afgpu.training.crossval import afresh, cross_validate

    training = afresh(analyser.model, epochs=epochs, seed=seed, device=analyser.options.device)
    return cross_validate(items, folds, training, analyser.options)


def _unseen_by_folds(
    analyser: Analyser, items: list[Labelled], include: bool
) -> tuple[list[Labelled], int]:
    """Leave out and count what trained the shipped networks, if each fold starts from those."""
    from afgpu.training.starting import starts_from_shipped

    if not starts_from_shipped(analyser.model):
        return items, 0
    seen = trained_on(shipped := load(), items, analyser.reading)
    return without_trained(shipped, items, seen, include), len(seen)


def _note_unlabelled_time(evaluation: Evaluation) -> None:
    counts = [tally.counts for item, tally in evaluation.tallies.items() if item.spans]
    if counts and sum(one["fp"] + one["tn"] for one in counts) < 1:
        log.warning(
            "Note: the episode table labels nothing but AF, so no call can count as false. "
            "If the rest is not AF, pass --unlisted not_af.\n"
        )


def _write(evaluation: Evaluation, reading: ReadOptions, out: Path) -> None:
    from afgpu.report import plots
    from afgpu.report.disagreements import disagreements_report

    with replacing(out / "metrics.json") as partial:
        text = re.sub(r"(?m)\bNaN(?=,?$)", "null", json.dumps(evaluation.metrics, indent=2))
        partial.write_text(text + "\n", encoding="utf-8")
    columns = dict.fromkeys(evaluation.columns, str)
    cells = (list(map(row.get, columns)) for row in evaluation.rows)
    write_table(out / "predictions.csv", columns, cells)
    disagreements_report(
        evaluation.disagreements, evaluation.model, reading, out / "disagreements.html"
    )
    if evaluation.calls:
        plots.save(plots.evaluation(evaluation.calls), out / "evaluation.png")
    if evaluation.tallies:
        counts = [one.counts for one in evaluation.tallies.values()]
        plots.save(plots.burdens(counts), out / "burden.png")
