"""Training a beat-by-beat model: its learned findings first, then the rules on what they find."""

from collections.abc import Sequence
from dataclasses import replace

from afgpu.evaluation.metrics import auc
from afgpu.models.checkpoint import load
from afgpu.models.model import Model
from afgpu.training.beatwise.augment import Augmenter
from afgpu.training.beatwise.corpus import Lead
from afgpu.training.beatwise.input_rows import WHOLE, run_table, strip_table
from afgpu.training.beatwise.learners import FindingLearner, RhythmLearner
from afgpu.training.beatwise.quality import finding_quality
from afgpu.training.beatwise.rules import fit_bound_rules
from afgpu.training.beatwise.runs import RunBatches
from afgpu.training.beatwise.strips import StripBatches
from afgpu.training.examples import Series, noise_tracks
from afgpu.training.input_rows import join
from afgpu.training.loop import fit
from afgpu.training.options import TrainOptions

_RHYTHM_CYCLE, FINDING_CYCLE = (14, 0.005), (18, 0.006)  # epochs, and the peak learning rate
_SETTLING_CYCLE = 5, 0.002


def train_rhythm(
    model: Model,
    series: Sequence[Series],
    options: TrainOptions,
    held_out: RunBatches | None = None,
) -> None:
    batches, finding = (
        RunBatches(series, options.seed, 2 * options.batch_size),
        model.features.findings["rhythm"],
    )
    fit(
        RhythmLearner(finding, batches, options.schedule(*_RHYTHM_CYCLE), held_out),
        "rhythm",
        options,
    )


def train_findings(
    model: Model,
    leads: Sequence[Lead],
    options: TrainOptions,
    series: Sequence[Series] = (),
    held_out: StripBatches | None = None,
) -> None:
    """``series`` are rehearsed, so that the rhythm finding does not forget them."""
    batches = StripBatches(leads, options.seed, options.batch_size)
    rehearsal = RunBatches(series, options.seed, options.batch_size // 2) if series else None
    augment, schedule = Augmenter(noise_tracks(options.noise)), options.schedule(*FINDING_CYCLE)
    fit(FindingLearner(model, augment, batches, schedule, rehearsal, held_out), "findings", options)


def start_from_shipped_rhythm(model: Model) -> None:
    """To learn the irregular rhythm from nothing takes millions of beats."""
    shipped = load("default").features.findings["rhythm"]
    model.features.findings["rhythm"].load_state_dict(shipped.state_dict())


def train_on_signals(
    model: Model, leads: Sequence[Lead], held_out: Sequence[Lead], options: TrainOptions
) -> None:
    """A model that is fine-tuned for other classes keeps its findings, and gets new rules."""
    learns = any(spec.learned for spec in model.features.inputs)
    others = StripBatches(held_out, options.seed, options.batch_size) if held_out else None
    if learns:
        if not options.init:
            start_from_shipped_rhythm(model)
        train_findings(model, leads, options, held_out=others)
    model.to(options.rank.device(options.device))
    batches, validation = StripBatches(leads, options.seed, options.batch_size), None
    changed = strip_table(model, batches, Augmenter(noise_tracks(options.noise)), epoch=1)
    table = join([strip_table(model, batches, None), changed._replace(weights=changed.weights / 3)])
    if others is not None:
        validation = strip_table(model, others, None)
        whole = validation.extra == WHOLE
        validation = validation.rows(whole) if all(lead.label for lead in held_out) else validation
        validation = validation if len(validation.x) else None
        model.provenance["learned_auc"] = finding_quality(model, others) if learns else {}
    for_rules = options if model.has_anfis() else replace(options, init=None)
    fit_bound_rules(model.cpu(), table, validation, for_rules)


def train_on_intervals(
    model: Model,
    series: Sequence[Series],
    held_out: Sequence[Series],
    options: TrainOptions,
    choose_epoch: bool = True,
) -> None:
    """With nothing else to go on, the rhythm finding must end on runs as they really come."""
    batches = RunBatches(series, options.seed, 2 * options.batch_size, hard=False)
    others = (
        RunBatches(held_out, options.seed, batches.batch_size, hard=False) if held_out else None
    )
    judged = others if choose_epoch else None
    train_rhythm(model, series, options, judged)
    finding, settling = model.features.findings["rhythm"], options.schedule(*_SETTLING_CYCLE)
    fit(RhythmLearner(finding, batches, settling, judged), "settling", options)
    model.to(options.rank.device(options.device))
    table, validation = run_table(model, batches, changed=True), None
    if others is not None:
        validation = run_table(model, others, changed=False)
        af = validation.targets[:, 1].numpy()
        model.provenance["learned_auc"] = {
            spec.name: round(auc(af, validation.x[:, at].numpy()), 4)
            for at, spec in enumerate(model.inputs)
            if spec.learned and 0 < af.sum() < len(af)
        }
    fit_bound_rules(model.cpu(), table, validation, options, choose_epoch)
