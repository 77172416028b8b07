"""Reading a batch's few rows of many beats apart, so that the rest need fewer slots."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.dsp.padding import occupied_width
from afgpu.dsp.ticks import never, occurs
from afgpu.models.detectors import Detected
from afgpu.models.model import Prepared
from afgpu.models.outputs import BeatOutputs

_CROWDED = 6  # one row in so many is set apart
_WORTH_SAVING = 2000  # slots, which take about as long as a second pass through the findings


def by_beat_count(batch: Prepared) -> list[tuple[Tensor, Prepared]]:
    """Two groups, each with the numbers of its rows; or none, if that would save little.

    The groups' sizes depend on the batch's alone, as a kernel is built for each shape.
    """
    present = occurs(batch.beats)
    order, roomy = present.sum(1).argsort(stable=True), len(present) - len(present) // _CROWDED
    leads = batch.x.shape[1] if batch.x.dim() == 3 else 1
    saved = (present.shape[1] - occupied_width(present[order[:roomy]])) * roomy * leads
    if batch.detected is None or roomy == len(present) or saved < _WORTH_SAVING:
        return []
    groups = order[:roomy], order[roomy:]
    return [(rows, _some_rows(batch, batch.detected, rows)) for rows in groups]


def _some_rows(batch: Prepared, detected: Detected, rows: Tensor) -> Prepared:
    def own(part: Tensor | None) -> Tensor | None:
        return None if part is None else part[rows]

    slots = occupied_width(occurs(batch.beats[rows]))
    clues = detected.clues.unflatten(0, detected.trust.shape)[rows, :, :slots].flatten(0, 1)
    return Prepared(
        batch.x[rows],
        own(batch.lengths),
        batch.beats[rows, :slots],
        batch.windows[rows],
        own(batch.gaps),
        own(batch.lost),
        Detected(
            detected.beats[rows, :slots], clues, detected.trust[rows], detected.ventricular[rows]
        ),
        own(batch.lead_gaps),
    )


def rejoined(groups: list[tuple[Tensor, list[Tensor]]]) -> list[Tensor]:
    """The groups' :class:`BeatOutputs`, with the rows in the order of the batch."""
    order = torch.cat([rows for rows, _ in groups]).argsort()
    joined = []
    for name, *parts in zip(BeatOutputs._fields, *(own for _, own in groups), strict=True):
        no_beat = torch.inf if parts[0].is_floating_point() else never()
        fill, width = (
            no_beat if name in ("times", "p_waves") else 0,
            max(one.shape[1] for one in parts),
        )
        more = ([0, 0] * (one.dim() - 2) + [0, width - one.shape[1]] for one in parts)
        padded = [pad(one, sides, value=fill) for one, sides in zip(parts, more, strict=True)]
        joined.append(torch.cat(padded)[order])
    return joined
