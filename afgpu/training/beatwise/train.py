"""Training a beat-by-beat model: its learned findings first, then the rules on what they find."""

from collections.abc import Sequence

from sklearn.metrics import roc_auc_score

from afgpu.models.checkpoint import choose_device, load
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

_RHYTHM_CYCLE, _FINDING_CYCLE = (14, 0.005), (18, 0.006)  # epochs, and the peak learning rate
_SETTLING_CYCLE = 5, 0.002


def train_rhythm(model: Model, series: Sequence[Series], options: TrainOptions) -> None:
    batches = RunBatches(series, options.seed, 2 * options.batch_size)
    learner = RhythmLearner(
        model.features.findings["rhythm"], batches, options.schedule(*_RHYTHM_CYCLE)
    )
    fit(learner, "rhythm", options)


def train_findings(
    model: Model, leads: Sequence[Lead], options: TrainOptions, series: Sequence[Series] = ()
) -> None:
    """``series`` are rehearsed, so that the rhythm finding does not forget them."""
    batches = StripBatches(leads, options.seed, options.batch_size)
    rehearsal = RunBatches(series, options.seed, options.batch_size // 2) if series else None
    augment, schedule = Augmenter(noise_tracks(options.noise)), options.schedule(*_FINDING_CYCLE)
    fit(FindingLearner(model, augment, batches, schedule, rehearsal), "findings", options)


def train_on_signals(
    model: Model, leads: Sequence[Lead], held_out: Sequence[Lead], options: TrainOptions
) -> None:
    """From nothing, the rhythm finding starts as the shipped one, which takes millions of beats."""
    learns = any(spec.learned for spec in model.features.inputs)
    if learns:
        if not options.init:
            shipped = load("default").features.findings["rhythm"]
            model.features.findings["rhythm"].load_state_dict(shipped.state_dict())
        train_findings(model, leads, options)
    model.to(choose_device(options.device))
    batches, validation = StripBatches(leads, options.seed, options.batch_size), None
    changed = strip_table(model, batches, Augmenter(noise_tracks(options.noise)), epoch=1)
    table = join([strip_table(model, batches, None), changed._replace(weights=changed.weights / 3)])
    if held_out:
        others = StripBatches(held_out, options.seed, options.batch_size)
        validation = strip_table(model, others, None)
        whole = validation.extra == WHOLE
        validation = validation.rows(whole) if whole.any() else validation
        model.provenance["learned_auc"] = finding_quality(model, others) if learns else {}
    fit_bound_rules(model.cpu(), table, validation, options)


def train_on_beats(
    model: Model, series: Sequence[Series], held_out: Sequence[Series], options: TrainOptions
) -> None:
    """With nothing else to go on, the rhythm finding must end on runs as they really come."""
    train_rhythm(model, series, options)
    batches = RunBatches(series, options.seed, 2 * options.batch_size, hard=False)
    finding, settling = model.features.findings["rhythm"], options.schedule(*_SETTLING_CYCLE)
    fit(RhythmLearner(finding, batches, settling), "settling", options)
    model.to(choose_device(options.device))
    table, validation = run_table(model, batches, changed=True), None
    if held_out:
        others = RunBatches(held_out, options.seed, batches.batch_size, hard=False)
        validation = run_table(model, others, changed=False)
        af = validation.targets[:, 1]
        model.provenance["learned_auc"] = {
            spec.name: round(float(roc_auc_score(af, validation.x[:, at])), 4)
            for at, spec in enumerate(model.inputs)
            if spec.learned and len(af.unique()) == 2
        }
    fit_bound_rules(model.cpu(), table, validation, options)
