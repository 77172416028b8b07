"""What each learned finding is worth, against its own labels."""

from collections import defaultdict
from collections.abc import Iterator

import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor

from afgpu.dsp.windows import whole_rows
from afgpu.models.model import Model
from afgpu.training.beatwise.input_rows import examined
from afgpu.training.beatwise.marks import Mark, truth
from afgpu.training.beatwise.strips import StripBatches

# A reading, and the marks for which it should be high and low.
_BY_BEAT = {
    "s_beats": (Mark.S, Mark.N | Mark.V | Mark.FALSE),
    "v_beats": (Mark.V, Mark.N | Mark.S | Mark.FALSE),
    "p_wave": (Mark.P, Mark.NO_P),
    "irregular": (Mark.AF, Mark.NOT_AF),
}
_BY_STRIP = {
    "noise": (Mark.NOISY, Mark.ANY_RHYTHM),
    "abnormal_shape": (Mark.OTHER, Mark.NORMAL),
    "disturbed": (Mark.OTHER, Mark.NORMAL),
}


def _values_and_truths(model: Model, batches: StripBatches) -> Iterator[tuple[str, Tensor, Tensor]]:
    for strips, beats, readings in examined(model, batches, None):
        marks = strips.marks_at(beats)
        for name, answers in _BY_BEAT.items():
            own = marks * (marks & int(Mark.AUDITED) > 0) if name.endswith("beats") else marks
            yield name, readings[name].value.flatten(), truth(own, *answers).flatten()
        whole = model.features.pool.over(readings, beats, whole_rows(strips.lengths, model.fs))[
            :, 0
        ]
        for at, spec in enumerate(model.features.inputs):
            if spec.name in _BY_STRIP:
                yield spec.name, whole[:, at], truth(strips.labels, *_BY_STRIP[spec.name])


@torch.no_grad()
def finding_quality(model: Model, held_out: StripBatches) -> dict[str, float]:
    """The area under the ROC curve of each learned input that the labels can judge."""
    pairs = defaultdict(list)
    for name, values, truths in _values_and_truths(model, held_out):
        pairs[name].append(torch.stack([truths, values], -1)[truths.isfinite()].cpu())
    areas = {}
    for name, parts in pairs.items():
        truths, values = torch.cat(parts).T
        if len(truths.unique()) == 2:
            areas[name] = round(float(roc_auc_score(truths, values)), 4)
    return {spec.name: areas[spec.reading] for spec in model.inputs if spec.reading in areas}
