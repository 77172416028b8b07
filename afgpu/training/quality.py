"""What each learned finding is worth, against its own labels."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from afgpu.datasets.marks import Mark, truth
from afgpu.dsp.windows import whole_rows
from afgpu.evaluation.metrics import LEAST_FOR_AUC, auc
from afgpu.findings.flutter import is_flutter
from afgpu.findings.labels import is_of_class
from afgpu.models.beatwise import BeatModel
from afgpu.models.model import Model
from afgpu.training.data.batches import Batch
from afgpu.training.data.strips import StripBatches
from afgpu.training.input_rows import examined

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


def _values_and_truths(
    model: BeatModel, batches: StripBatches
) -> Iterator[tuple[str, Tensor, Tensor]]:
    """A user's measure is judged on strips, as evidence about the class that it names."""
    learned = {spec.reading: spec for spec in model.features.inputs if spec.learned}
    for strips, beats, readings in examined(model, batches, None) if learned else ():
        marks = strips.marks_at(beats)
        whole = model.features.pool.over(readings, beats, whole_rows(strips.lengths, model.fs))
        for name, spec in learned.items():
            pooled = whole[:, 0, model.features.inputs.index(spec)]
            if name == "flutter_waves":
                yield name, pooled, is_flutter(strips.labels)
            elif name in _BY_BEAT:
                own = marks * (marks & int(Mark.AUDITED) > 0) if name.endswith("beats") else marks
                yield name, readings[name].value, truth(own, *_BY_BEAT[name])
            elif name in _BY_STRIP:
                yield name, pooled, truth(strips.labels, *_BY_STRIP[name])
            else:
                truths = is_of_class(strips.labels, model.design.classes, spec.bears_on)
                yield name, spec.as_log_odds(pooled), truths


def areas(judged: Iterable[tuple[str, Tensor, Tensor]]) -> dict[str, float]:
    """For each name, the area under the ROC curve, if enough rows are on each side."""
    pairs, rows = defaultdict(list), Counter[tuple[str, int]]()
    for name, values, truths in judged:
        pairs[name].append(torch.stack([truths, values], -1)[truths.isfinite()].cpu())
        by_row = truths.reshape(len(truths), -1)
        rows.update({(name, side): int((by_row == side).any(1).sum()) for side in (0, 1)})
    columns = {name: torch.cat(parts).T.numpy() for name, parts in pairs.items()}
    known = [name for name in columns if min(rows[name, 0], rows[name, 1]) >= LEAST_FOR_AUC]
    return {name: round(auc(*columns[name]), 4) for name in known}


@torch.no_grad()
def finding_quality(model: BeatModel, held_out: StripBatches) -> dict[str, float]:
    """The area under the ROC curve of each learned input that the labels can judge."""
    found = areas(_values_and_truths(model, held_out))
    return {spec.name: found[spec.reading] for spec in model.inputs if spec.reading in found}


def table_quality(model: Model, held_out: Batch, truths: dict[str, Tensor]) -> dict[str, float]:
    """The same from rows. An input that has no ``truths`` of its own is meant to tell AF."""
    af, columns = held_out.targets[:, 1], zip(model.inputs, held_out.x.T, strict=True)
    return areas((spec.name, x, truths.get(spec.name, af)) for spec, x in columns if spec.learned)
