"""The options of a training run that call for a model of windows."""

from afgpu.errors import UsageError
from afgpu.models.designs import DESIGNS, EARLIER
from afgpu.models.model import Design, Model
from afgpu.models.windowed.designs import FORMAT_1_DESIGNS
from afgpu.models.windowed.model import WindowModel
from afgpu.training.gradients import check_gradients
from afgpu.training.options import TrainOptions
from afgpu.training.rulebases import named_inputs
from afgpu.training.seeds import restoring_random_state
from afgpu.training.windowed.encoder import teacher_named
from afgpu.training.windowed.published import check_threshold

_WITH_WEIGHTS = "encoder", "interval windows", "pipeline"  # fittings that train the features


def earlier_design(options: TrainOptions) -> Design | None:
    """Options that make sense only for what a name meant in release 0.1 still train that."""
    if options.model not in EARLIER["0.1"] or options.findings:
        return None
    design, earlier = DESIGNS[str(options.model)], FORMAT_1_DESIGNS[str(options.model)]
    named = named_inputs(options)
    now, then = ({spec.name for spec in one.features().inputs} for one in (design, earlier))
    needs_encoder = options.teacher or "encoder" in options.features
    return earlier if needs_encoder or (named <= then and not named <= now) else None


def check_window_options(model: Model, options: TrainOptions) -> None:
    if model.design.head == "threshold":
        check_threshold(model, options)
    if model.design.fitting not in _WITH_WEIGHTS and isinstance(model, WindowModel):
        check_gradients(model.features)
    is_pipeline = model.design.fitting == "pipeline"
    if options.noise and is_pipeline:
        raise UsageError("a pipeline is trained on the recordings as they are; leave noise out")
    if options.teacher and (is_pipeline or (options.init and not isinstance(model, WindowModel))):
        raise UsageError(f"--teacher trains an encoder, which {model.name} has not")
    if options.teacher:
        with restoring_random_state():
            teacher_named(options.teacher)
