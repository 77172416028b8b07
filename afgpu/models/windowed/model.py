"""The model that decides for each window."""

from typing import Any

from torch import Tensor, nn

from afgpu.anfis import ANFIS
from afgpu.dsp.beats import interval_ranges, is_spiky
from afgpu.dsp.leads import each_lead
from afgpu.findings.measures import Reading
from afgpu.models.deployed import Deployed
from afgpu.models.model import Model, Prepared
from afgpu.models.windowed.heads import Forest, Rounded, Threshold

_LEAST_BEATS, _LONGEST_MEAN_INTERVAL_S = 2, 6  # of a window in which a heart beats


def median_of_leads(inputs: Tensor, leads: int) -> Tensor:
    """``(batch * leads, ...) -> (batch, ...)``."""
    if leads == 1:
        return inputs
    ordered = inputs.unflatten(0, [-1, leads]).sort(1).values
    return (ordered[:, (leads - 1) // 2] + ordered[:, leads // 2]) / 2


class WindowModel(Model):
    format_version = 1
    width_step = 100  # a convolution along the samples builds a kernel for each width

    def outputs(self, batch: Prepared, whole: bool, with_inputs: bool = False) -> list[Tensor]:
        """Each window's probabilities, and whether a heart beats in it; the beats; the inputs."""
        x, lengths, beats, windows = batch.x, batch.lengths, batch.beats, batch.windows
        needed = (windows.diff()[..., 0] / _LONGEST_MEAN_INTERVAL_S).clamp_min(_LEAST_BEATS)
        has_beats = interval_ranges(beats, windows).diff()[..., 0] >= needed
        if x is not beats and not self.knows_noise:
            has_beats &= is_spiky(self.detector.band(x, lengths), windows, self.fs)
        inputs = self.measure(batch)
        return [self.decide(inputs), has_beats, beats, inputs if with_inputs else inputs[:, :0]]

    def measure(self, batch: Prepared) -> Tensor:
        x, lengths = batch.x, batch.lengths
        leads = x.shape[1] if x.dim() == 3 else 1
        lengths = None if lengths is None else each_lead(lengths, leads)
        beats, windows = each_lead(batch.beats, leads), each_lead(batch.windows, leads)
        return median_of_leads(self.measure_lead(x.flatten(0, -2), lengths, beats, windows), leads)

    def measure_lead(
        self, x: Tensor, lengths: Tensor | None, beats: Tensor, windows: Tensor
    ) -> Tensor:
        return self.features(x, lengths, beats, windows).index_select(-1, self.columns)

    def inputs_at(self, batch: Prepared, beat: int | None) -> tuple[Tensor, dict[str, Reading]]:
        return self.measure(batch)[:, 0], {}

    def deployed(self, fs: float) -> nn.Module:
        return Deployed(self, fs)

    def head_options(self) -> dict[str, Any]:
        if isinstance(self.head, Forest):
            return {"depth": self.head.depth}
        return self.anfis().options() if self.has_anfis() else {}

    def restore_head(self, options: dict[str, Any], state: dict[str, Tensor]) -> None:
        if self.design.head == "anfis":
            self.head = ANFIS.restore(options, state)
        elif self.design.head == "rounded":
            inner = {key.removeprefix("anfis."): state[key] for key in state if key != "sharpness"}
            self.head = Rounded(ANFIS.restore(options, inner), len(self.classes))
        elif self.design.head == "forest":
            self.head = Forest(options["depth"], state)
        else:
            self.head = Threshold(**state)
