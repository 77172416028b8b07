"""``afgpu.train``: from a user's options to a saved model, its curves and its held-out score."""

import logging
import tempfile
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from afgpu.analysis.options import ScoreOptions
from afgpu.api.given_models import ModelGiven, analyser_for
from afgpu.api.scoring import Paths, listed
from afgpu.checks import checked
from afgpu.datasets.given import (
    LabelMap,
    Names,
    classes_of,
    labelled_of,
    names_of,
    paths_of,
    relabels_noise,
    vocabulary_of,
)
from afgpu.datasets.labelled import Labelled
from afgpu.evaluation.evaluate import evaluate, score_labelled
from afgpu.evaluation.overlap import of_other_patients, trained_on
from afgpu.evaluation.splits import Split, split_by_patient
from afgpu.io.atomic import check_output
from afgpu.io.discover import find_sources
from afgpu.io.given import is_path
from afgpu.io.recording import ReadOptions
from afgpu.models.checkpoint import save, tuned_name, verified_bytes
from afgpu.models.devices import choose_devices
from afgpu.models.model import Model
from afgpu.report import plots
from afgpu.training.launch import Job, run_job
from afgpu.training.options import TrainOptions
from afgpu.training.ranks import Rank, launched_rank
from afgpu.training.seeds import restoring_random_state
from afgpu.training.starting import model_and_init, own_copy, starting_model
from afgpu.training.stopping import Stopped, stopping_on_sigterm
from afgpu.training.train import tidy

log = logging.getLogger("afgpu")


@checked()
def train(
    data: Any,
    out: str | Path | None = None,
    *,
    model: ModelGiven = None,
    init: ModelGiven = None,
    labels: Any = None,
    patients: Any = None,
    label_map: LabelMap = None,
    classes: Names = None,
    unlisted: str | None = None,
    fs: float | None = None,
    lead: str | int | None = None,
    units: str | None = None,
    encoding: str | None = None,
    rules: str | int | Path | None = None,
    inputs: Names = None,
    findings: Any = None,
    learn: Names = None,
    noise: Paths | None = None,
    cache: str | Path | None = None,
    domain: str | None = None,
    convention: str | None = None,
    normalisation: str | None = None,
    **settings: Any,
) -> Model:
    """Train a model, or fine-tune ``init``. The options are the flags of ``afgpu train``.

    Args:
        data: Labelled folders, files or label tables. Or arrays, ``(recordings, samples)`` or a
            list of ``(samples,)``, with ``labels`` and ``fs``.
        out: The checkpoint to write. With it, a stopped run resumes when the call is repeated.
        model: A shipped model's name, or a :class:`Pipeline`, of which a copy is trained.
        labels: A label table's path, or a label for each recording.
        patients: A patient for each recording, with a list of labels.
        findings: In order, instances of :class:`afgpu.findings.Finding`, or their names; ``...``
            stands for the model's own. With ``init``, they are added to those that it has.
        learn: ``filters``, ``wavelets`` or both: what of ``default``'s front end may learn too.
        **settings: ``epochs``, ``method``, ``seed``, ``batch_size``, ``learning_rate``, ``ridge``,
            ``membership``, ``order``, ``device``, ``devices``, ``bfloat16``,
            ``workers``, and ``progress`` for a progress bar.

    Returns:
        The model, on the CPU. ``provenance["log"]`` has each epoch's losses and held-out F1. After
        fine-tuning, ``provenance["held_out"]`` has the F1 before and after.

    Raises:
        UsageError: If an option is wrong, which is found before any signal is read; or if a weight
            asks for a gradient and gets none at the first step.
        SystemExit: With 143 on SIGTERM, after which it resumes from its last whole epoch.

    >>> model = afgpu.train("recordings", model="transparent", epochs=2)
    >>> afgpu.score("recordings/r001", model=model).label
    'af'
    """
    if unknown := set(settings) - _SETTINGS:
        raise TypeError(f"train() got an unexpected keyword argument {min(unknown)!r}")
    model, init = model_and_init(model, init)
    named = classes_of(classes)
    features = {"domain": domain, "convention": convention, "normalisation": normalisation}
    out = None if out is None else Path(out)
    reading = ReadOptions.given(lead, fs, units, encoding=encoding)
    if out:
        check_output(out, *paths_of(data) or (), labels if is_path(labels) else "")
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        stopping_on_sigterm(),
    ):
        work = out.with_name(f"{out.stem}-training") if out else Path(scratch, "work")
        options = TrainOptions(
            model,
            init,
            classes=named,
            keeps_noisy=not (named and relabels_noise(label_map, named)),
            learn=names_of(learn) or (),
            rules=None if rules is None else str(rules),
            inputs=names_of(inputs),
            findings=_listed_findings(findings),
            features={name: value for name, value in features.items() if value is not None},
            noise=tuple(source.path for source in find_sources(listed(noise) if noise else ())),
            work=work,
            cache=Path(cache) if cache else work / "cache",
            **settings,
        )
        with restoring_random_state():
            options, start = _placed(options), starting_model(options)
        if out:
            verified_bytes(start)  # so that no training is lost to a model that cannot be saved
        vocabulary = vocabulary_of(label_map, start.classes)
        try:
            items = labelled_of(data, labels, patients, reading, vocabulary, unlisted)
            trained = _trained(items, start, options, reading)
        except Stopped:
            advice = f"Its state is in {work}; repeat the command to resume."
            advice = advice if out else "To resume a run, give it out."
            if options.rank.is_first:
                log.warning(f"Training was stopped by SIGTERM. {advice}")
            raise
        if options.init:
            trained.name = tuned_name(out.stem if out else start.name)
        if out and options.rank.is_first:
            _write(trained, out, work)
    return trained


_SETTINGS = {
    *("epochs", "method", "seed", "batch_size", "learning_rate", "ridge", "membership", "order"),
    *("device", "devices", "bfloat16", "workers", "progress"),
}


def _listed_findings(given: Any) -> tuple[Any, ...] | None:
    if given is None or isinstance(given, str):
        return names_of(given)
    return tuple(given) if isinstance(given, Iterable) else (given,)


def _placed(options: TrainOptions) -> TrainOptions:
    """With its rank, if a launcher started it. The devices are checked."""
    if not (rank := launched_rank(options.devices)):
        choose_devices(options.device, options.devices)
        return replace(options, rank=Rank())
    rank.device(options.device)
    return replace(options, rank=rank, progress=options.progress and rank.is_first)


def _trained(
    items: list[Labelled], start: Model, options: TrainOptions, reading: ReadOptions
) -> Model:
    division = split_by_patient(items, options.seed, with_test=bool(options.init))
    first = options.rank.is_first
    if first:
        _announce(division, start, options)
    trained = run_job(Job(division, options, reading))
    trained.provenance.pop("held_out", None)
    if options.init and division.test and first:
        _compare(own_copy(options.init), trained, division.test, options, reading)
    return trained


def _announce(division: Split, start: Model, options: TrainOptions) -> None:
    training, validation, test = map(len, division)
    use = "measure the change" if options.init else "are kept for testing"
    parts = [f"Training on {training:,} recording{'' if training == 1 else 's'}"]
    if validation:
        parts.append(f"{validation:,} more choose the best epoch")
    if test:
        parts.append(f"{test:,} {use}")
    log.info("; ".join(parts) + ".")
    if not validation:
        log.warning("With under ten patients none is held out, and nothing checks the result.")
    if options.findings:
        log.info(f"Findings: {', '.join(start.features.findings)}.")


def _compare(
    before: Model, after: Model, test: list[Labelled], options: TrainOptions, reading: ReadOptions
) -> None:
    """On patients that neither trained the model nor chose its epoch."""
    annotated = not any(item.label or item.spans for item in test)
    beats = "atr" if annotated and not after.design.needs_signal else None
    scoring = ScoreOptions(reading=reading, beats=beats, device=options.device, workers=1)
    if seen := trained_on(after, test, reading, beats):
        log.warning(f"{len(seen):,} held-out recordings trained it. Their patients are left out.")
    if not (test := of_other_patients(test, seen)):
        return
    old, new = (
        evaluate(score_labelled(analyser_for(one, scoring), test)) for one in (before, after)
    )
    after.cpu()
    name, figures = "mean F1" if new.calls else "duration F1", (old.f1, new.f1)
    if old.calls and new.calls and old.calls.classes != new.calls.classes:
        name = "AF F1"
        figures = (old["labels"]["overall"]["af_f1"][0], new["labels"]["overall"]["af_f1"][0])
    if not all(figure == figure for figure in figures):
        log.warning("The held-out recordings hold no AF, so the change cannot be measured.")
        return
    measured = {"measure": name, "recordings": len(test)}
    after.provenance["held_out"] = measured | {"before": figures[0], "after": figures[1]}
    change = "{:.3f} before fine-tuning and {:.3f} after".format(*figures)
    log.info(f"Held-out {name} on {len(test):,} recordings: {change}.")
    if round(figures[1], 3) < round(figures[0], 3):
        advice = "keep the earlier model, or add recordings"
        warnings.warn(f"the held-out {name} fell: {change}; {advice}", stacklevel=4)


def _write(trained: Model, out: Path, work: Path) -> None:
    save(trained, out)
    plots.save(plots.learning_curves(trained.provenance["log"]), work / "curves.png")
    tidy(work)
    log.info(f"Model: {out}\nLog:   {work / 'log.csv'}, drawn in curves.png")
