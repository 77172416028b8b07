"""From the probabilities of each beat's outcomes to those of each second and of the recording."""

import torch
from torch import Tensor, nn

from afgpu.dsp.products import exact_matmul
from afgpu.dsp.spans import inside
from afgpu.dsp.ticks import in_ticks, occurs
from afgpu.dsp.windows import chosen_steps
from afgpu.models.durations import LONGEST_WHOLE_S, PAUSE_S
from afgpu.models.observation import Observation, is_readable, nearest


class ClassPooling(nn.Module):
    """What cannot be read is ``noisy``. For a model without that class, it has all zeros."""

    merges: Tensor
    unreadable: Tensor

    def __init__(self, classes: tuple[str, ...], outcomes: tuple[str, ...]) -> None:
        super().__init__()
        self.longest_whole, self.reach = in_ticks(LONGEST_WHOLE_S), in_ticks(PAUSE_S / 2)
        usual = "flutter" if "flutter" in classes else "other"
        merges = [
            [[(home if one == "flutter" else one) == name for name in classes] for one in outcomes]
            for home in (usual, "af")
        ]
        unreadable = torch.tensor([name == "noisy" for name in outcomes])
        self.register_buffer("merges", torch.tensor(merges).float(), persistent=False)
        self.register_buffer("unreadable", unreadable.float(), persistent=False)

    def forward(self, outcomes: Tensor, flutter_as_af: bool = False) -> Tensor:
        """Sum ``(..., outcomes)`` to ``(..., classes)``, with flutter in other or in AF."""
        return exact_matmul(outcomes, self.merges[1 if flutter_as_af else 0].to(outcomes.dtype))

    def of_recordings(self, seen: Observation) -> Tensor:
        """Return ``(batch, outcomes)``: a short row's taken whole, or its clear beats' mean."""
        clear = (occurs(seen.beats.times) & ~seen.beats.noisy)[..., None]
        total, count = torch.where(clear, seen.beats.probabilities, 0.0).sum(1), clear.sum(1)
        mean = torch.where(count > 0, total / count.clamp_min(1), self.unreadable)
        pooled = torch.where(seen.durations[:, None] <= self.longest_whole, seen.overall, mean)
        return torch.where(is_readable(seen)[:, None], pooled, self.unreadable)

    def of_seconds(self, seen: Observation, count: int) -> Tensor:
        """Return ``(batch, count, outcomes)``: the nearest beat's, if that is within 1.5 s."""
        times = seen.beats.times
        middles = (2 * torch.arange(count, device=times.device) + 1) * in_ticks(0.5)
        middles = middles.expand(times.shape[0], -1)
        slots = nearest(middles, times)
        read = ((times.gather(1, slots) - middles).abs() <= self.reach) & ~inside(
            middles, seen.gaps
        )
        read = read & seen.beats.heard.gather(1, slots) & (middles < seen.durations[:, None])
        own = chosen_steps(seen.beats.probabilities, slots)
        return torch.where(read[..., None], own, self.unreadable)
