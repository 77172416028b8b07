"""What a TorchScript file holds: the model at a rate, with checks on its input, and episodes."""

import torch
from torch import Tensor

from afgpu.dsp.spans import is_used
from afgpu.dsp.ticks import seconds
from afgpu.errors import UsageError
from afgpu.models.at_rate import AtRate
from afgpu.models.best_lead import better_of
from afgpu.models.decoding.decoder import Decoded


class Deployed(AtRate):
    """A model at a rate, which checks its input and gives episodes, as TorchScript runs it."""

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        self.check(x, lengths)
        return self.probabilities(x, lengths)

    @torch.jit.export
    def episodes(
        self,
        x: Tensor,
        min_episode_s: float = 30.0,
        flutter: str = "other",
        threshold: float | None = None,
    ) -> Tensor:
        """Return the start, end and p_af of each episode in ``[samples]`` or ``[leads, samples]``.

        As in ``score``, a long one takes each moment from the lead that shows it best.
        """
        if x.dim() != 1 and x.dim() != 2:
            raise UsageError(
                f"the shape must be [samples] or [leads, samples], not {list(x.shape)}"
            )
        x, options = x.reshape(1, -1, x.shape[-1]), self.options(min_episode_s, flutter, threshold)
        self.check(x, None)
        long = self._is_long(x)
        seen = self.observe(x[:, 0] if long else x, None, None, long)
        for lead in range(1, x.shape[1] if long else 1):
            seen = better_of(seen, self.observe(x[:, lead], None, None, long))
        found: Decoded = self.model.decoder(seen, options)
        rows = torch.cat([seconds(found.episodes), found.episode_p_af[..., None].double()], -1)
        return rows[is_used(found.episodes)]
