"""Training a beat-by-beat model: its learned findings first, then the rules on what they find."""

from collections.abc import Sequence
from dataclasses import replace

from afgpu.datasets import fingerprints
from afgpu.datasets.labelled import Labelled
from afgpu.findings.finding import learns
from afgpu.io.recording import ReadOptions
from afgpu.models.beatwise import BeatModel
from afgpu.models.checkpoint import load, load_earlier
from afgpu.models.detectors import LearnedDetector
from afgpu.models.model import Model
from afgpu.training.data.augment import Augmenter
from afgpu.training.data.batches import join
from afgpu.training.data.cache import Cache
from afgpu.training.data.corpus import Lead, load_leads
from afgpu.training.data.runs import RunBatches, plain_runs
from afgpu.training.data.series import Series, load_series
from afgpu.training.data.signals import noise_tracks
from afgpu.training.data.strips import StripBatches
from afgpu.training.detector_learner import DetectorLearner
from afgpu.training.finding_learners import FindingLearner, RhythmLearner
from afgpu.training.input_rows import WHOLE, joint_tables, run_table, strip_table
from afgpu.training.keeping_noise import JudgedNoise, hold_noise_finding, lacks_noise, noise_table
from afgpu.training.loop import fit
from afgpu.training.options import TrainOptions
from afgpu.training.quality import finding_quality, table_quality
from afgpu.training.rulebases import has_own_classes
from afgpu.training.rules import fit_bound_rules, inherit_rules
from afgpu.training.seeds import set_seed
from afgpu.training.starting import own_copy

# Epochs, and the peak learning rate.
DETECTOR_CYCLE, RHYTHM_CYCLE, FINDING_CYCLE = (14, 0.01), (18, 0.006), (18, 0.006)
_SETTLING_CYCLE, _REFINING_CYCLE = (5, 0.002), (6, 0.004)


def train_detector(
    model: Model, leads: Sequence[Lead], options: TrainOptions, refining: bool = False
) -> None:
    """From nothing, unless ``refining``. It needs marked beats, so only the recipe trains it."""
    set_seed(options.seed)
    detector = model.detector if refining else LearnedDetector(**model.design.detector or {})
    augment = Augmenter(noise_tracks(options.noise), retimed=0.2, made_up=0.12, edited=0.08)
    schedule = options.schedule(*(_REFINING_CYCLE if refining else DETECTOR_CYCLE))
    batches = StripBatches(leads, options.seed + refining, options.batch_size)
    learner = DetectorLearner(detector.requires_grad_(), augment, batches, schedule)
    fit(learner, "refining" if refining else "detector", options)
    model.detector = detector.requires_grad_(False)


def train_rhythm(
    model: Model,
    series: Sequence[Series],
    options: TrainOptions,
    held_out: RunBatches | None = None,
) -> None:
    batches = RunBatches(series, options.seed, 2 * options.batch_size)
    finding, schedule = model.features.findings["rhythm"], options.schedule(*RHYTHM_CYCLE)
    fit(RhythmLearner(finding, batches, schedule, held_out), "rhythm", options)


def settle_rhythm(
    model: Model, batches: RunBatches, options: TrainOptions, held_out: RunBatches | None = None
) -> None:
    """With nothing else to go on, the rhythm finding must end on runs as they really come."""
    finding, schedule = model.features.findings["rhythm"], options.schedule(*_SETTLING_CYCLE)
    fit(RhythmLearner(finding, batches, schedule, held_out), "settling", options)


def train_findings(
    model: Model,
    leads: Sequence[Lead],
    options: TrainOptions,
    series: Sequence[Series] = (),
    held_out: StripBatches | None = None,
    new: Sequence[str] = (),
) -> None:
    """``series`` are rehearsed, so that the rhythm finding does not forget them."""
    batches = StripBatches(leads, options.seed, options.batch_size)
    rehearsal = RunBatches(series, options.seed, options.batch_size // 2) if series else None
    augment, schedule = Augmenter(noise_tracks(options.noise)), options.schedule(*FINDING_CYCLE)
    if new and not options.epochs:  # these start from nothing, and need a first training's time
        schedule = replace(schedule, epochs=FINDING_CYCLE[0])
    learner = FindingLearner(model, augment, batches, schedule, rehearsal, held_out, new)
    fit(learner, "findings", options)


def start_from_shipped(model: Model, keep_detector: bool = False) -> None:
    """To learn the irregular rhythm takes millions of beats, and the detector annotated ones."""
    shipped = load("default")
    if model.design.detector and not keep_detector:
        model.detector.load_state_dict(shipped.detector.state_dict())
        model.fingerprints = fingerprints.joined(model.fingerprints, shipped.fingerprints)
    for source in (shipped, load_earlier("default", release="0.2")):
        rhythm = source.features.findings["rhythm"]
        for finding in model.features.findings.values():
            alike = type(finding) is type(rhythm) and finding.options == rhythm.options
            if alike and not finding.layers[0].norm.num_batches_tracked:
                finding.load_state_dict(rhythm.state_dict())
                model.fingerprints = fingerprints.joined(model.fingerprints, source.fingerprints)


def train_on_signals(
    model: BeatModel, leads: Sequence[Lead], held_out: Sequence[Lead], options: TrainOptions
) -> None:
    """Fine-tuned for other classes, a model gets new rules; with more findings, more rules."""
    earlier = own_copy(options.init) if options.init else None
    others = StripBatches(held_out, options.seed, options.batch_size) if held_out else None
    start_from_shipped(model, keep_detector=bool(earlier))
    keeps_noise = lacks_noise(model, sum("noisy" in lead.classes for lead in leads))
    held = hold_noise_finding(model) if keeps_noise and earlier else []
    if learns(model.features) or learns(model.detector):
        every = (name for name, finding in model.features.findings.items() if learns(finding))
        new = [name for name in every if earlier and name not in earlier.features.findings]
        train_findings(model, leads, options, held_out=others, new=new)
    model.features.cutter.requires_grad_(False)
    model.detector.requires_grad_(False)
    for weights in held:
        weights.requires_grad_()
    model.to(options.rank.device(options.device))
    batches, validation = StripBatches(leads, options.seed, options.batch_size), None
    changed = strip_table(model, batches, Augmenter(noise_tracks(options.noise)), epoch=1)
    changed = changed._replace(weights=changed.weights / 3)
    table = join([strip_table(model, batches, None), changed, *joint_tables(model, leads)])
    if keeps_noise and has_own_classes(model) and not model.is_trained():
        table = join([table, noise_table(model, batches, JudgedNoise(model, earlier, options))])
    if others is not None:
        validation = strip_table(model, others, None)
        whole = validation.extra == WHOLE
        validation = validation.rows(whole) if all(lead.label for lead in held_out) else validation
        validation = validation if len(validation.x) else None
        model.provenance["learned_auc"] = finding_quality(model, others)
    if earlier and options.findings and not options.rules:
        inherit_rules(model.cpu(), earlier, table)
    for_rules = options if model.has_anfis() else replace(options, init=None)
    fit_bound_rules(model.cpu(), table, validation, for_rules)


def train_on_intervals(
    model: BeatModel,
    series: Sequence[Series],
    held_out: Sequence[Series],
    options: TrainOptions,
    choose_epoch: bool = True,
) -> None:
    batches = plain_runs(series, options)
    others = plain_runs(held_out, options) if held_out else None
    judged = others if choose_epoch else None
    train_rhythm(model, series, options, judged)
    settle_rhythm(model, batches, options, judged)
    model.to(options.rank.device(options.device))
    table, validation = run_table(model, batches, changed=True), None
    if others is not None:
        validation = run_table(model, others, changed=False)
        model.provenance["learned_auc"] = table_quality(model, validation, {})
    fit_bound_rules(model.cpu(), table, validation, options, choose_epoch)


def leads_for(
    model: Model, items: Sequence[Labelled], reading: ReadOptions | None, cache: Cache | None
) -> list[Lead]:
    return load_leads(items, reading, cache, model.outcomes)


def series_for(
    _: Model, items: Sequence[Labelled], reading: ReadOptions | None, __: object
) -> list[Series]:
    return load_series(items, reading)
