"""The model that decides for each window."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from afgpu.anfis import ANFIS
from afgpu.dsp.beats import interval_ranges, is_spiky
from afgpu.dsp.leads import each_lead
from afgpu.dsp.spans import no_spans, span_lengths, without
from afgpu.dsp.ticks import in_ticks, seconds, ticks
from afgpu.dsp.windows import chosen_steps
from afgpu.findings.measures import Reading
from afgpu.models.durations import LONGEST_WHOLE_S, NO_BEATS_S, SHORTEST_S, STEP_S, WINDOW_S
from afgpu.models.model import Design, Model, Prepared
from afgpu.models.observation import Calls
from afgpu.models.windowed.heads import Forest, Rounded, Threshold


def median_of_leads(inputs: Tensor, leads: int) -> Tensor:
    """Return the median over leads: ``(batch * leads, ...) -> (batch, ...)``."""
    if leads == 1:
        return inputs
    ordered = inputs.unflatten(0, [-1, leads]).sort(1).values
    return (ordered[:, (leads - 1) // 2] + ordered[:, leads // 2]) / 2


class WindowModel(Model):
    """A model whose features are measured on windows, and whose head decides for each."""

    judges_windows = True

    def __init__(
        self, name: str, design: Design, features: Any, inputs: Sequence[str] | None = None
    ) -> None:
        super().__init__(name, design, features, inputs)
        self.shortest_s = SHORTEST_S
        self.longest_whole_s = LONGEST_WHOLE_S
        self.no_beats_s = NO_BEATS_S
        self.step_s, self.window_s, self.lead_in_s = STEP_S, WINDOW_S, 14.08

    def calls(self, batch: Prepared, long: bool) -> Calls:
        """Give each beat its window's values, which in ``long`` rows is the one about its step.

        No window holds a gap. A row is judged whole on its longest stretch without one.
        """
        beats, gaps, durations = ticks(batch.beats), batch.gaps, ticks(batch.windows)[:, 0, 1]
        whole = torch.stack([torch.zeros_like(durations), durations], -1)[:, None]
        stretches = whole if gaps is None else without(whole, ticks(gaps))
        longest = span_lengths(stretches).argmax(1)[:, None, None].expand(-1, -1, 2)
        windows, slots = stretches.gather(1, longest), torch.zeros_like(beats)
        if long:
            starts, ends = windows.unbind(-1)
            first = torch.stack([starts, ends.minimum(starts + in_ticks(self.longest_whole_s))], -1)
            count = int(batch.x.shape[-1] / self.fs / self.step_s) + 1
            if batch.x is batch.beats:
                count = int(durations.max()) // in_ticks(self.step_s) + 1
            windows = torch.cat([first, self._about_steps(stretches, count)], 1)
            slots = 1 + (beats // in_ticks(self.step_s)).clamp_max(count - 1)
            slots = slots * (durations[:, None] > in_ticks(self.longest_whole_s))
        usable = span_lengths(windows) >= in_ticks(self.shortest_s - 1e-3)
        spare = whole.clamp_max(in_ticks(self.shortest_s))  # so that every window can be measured
        windows = seconds(torch.where(usable[..., None], windows, spare))
        x, lengths = batch.x, batch.lengths
        inputs = self.measure(
            Prepared(x, lengths, batch.beats, windows, gaps, batch.lost, None, None, None)
        )
        probabilities, none = self.outcome_probabilities(inputs), no_spans(beats)
        return Calls(
            probabilities[:, 0],
            chosen_steps(probabilities, slots),
            chosen_steps(inputs, slots),
            torch.full_like(beats, 3, dtype=torch.int8),
            (usable & self._has_beats(batch, windows)).gather(1, slots),
            torch.zeros(list(beats.shape) + [2], device=beats.device),
            none[..., 0],
            none[:, :0, 0],
            torch.zeros_like(durations),
        )

    def _about_steps(self, stretches: Tensor, count: int) -> Tensor:
        """Windows that are centred on their steps, but kept inside those steps' stretches."""
        step = in_ticks(self.step_s)
        starts = step * torch.arange(count, device=stretches.device).expand(stretches.shape[0], -1)
        begun = torch.searchsorted(stretches[..., 0].contiguous(), starts + step // 2)
        own = stretches.gather(1, (begun - 1).clamp_min(0)[..., None].expand(-1, -1, 2))
        size = span_lengths(own).clamp_max(in_ticks(self.window_s))
        first = (starts - in_ticks(self.lead_in_s)).clamp(own[..., 0], own[..., 1] - size)
        return torch.stack([first, first + size], -1)

    def _has_beats(self, batch: Prepared, windows: Tensor) -> Tensor:
        """Whether a heart beats in each window. Hiss is tested for, if the model knows none."""
        needed = (windows.diff()[..., 0] / self.no_beats_s).clamp_min(2.0)
        has_beats = interval_ranges(batch.beats, windows).diff()[..., 0] >= needed
        if self.knows_noise or batch.x is batch.beats:
            return has_beats
        first = batch.x[:, 0] if batch.x.dim() == 3 else batch.x
        return has_beats & is_spiky(self.detector.qrs_band(first, batch.lengths), windows, self.fs)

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
