"""What the networks that read cut beats share."""

import torch
from torch import Tensor, nn

from afgpu.dsp.products import linear
from afgpu.findings.layers import Linear, as_image, as_sequence
from afgpu.findings.measures import Reading


class AcrossBeats(nn.Module):
    """Lets each beat see its neighbours: ``(batch, beats, width)`` to ``(batch, beats, outputs)``.

    There is one residual layer for each of ``gaps``, which reaches that many beats either way.
    """

    worth_compiling = True

    def __init__(self, width: int, gaps: tuple[int, ...], outputs: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            nn.Conv2d(width, width, (1, 3), padding=(0, gap), dilation=(1, gap)) for gap in gaps
        )
        self.out = Linear(width, outputs)

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        mask = present[..., None].to(x.dtype)
        x = x * mask
        for layer in self.layers:
            x = torch.addcmul(x, as_sequence(layer(as_image(x)).relu_()), mask)
        return self.out(x).float()


def linear_of_parts(layer_weight: Tensor, bias: Tensor | None, parts: list[Tensor]) -> Tensor:
    """A linear layer on ``torch.cat(parts, -1)``, without the cost of joining them."""
    weights = layer_weight.split([part.shape[-1] for part in parts], 1)
    total = linear(parts[0], weights[0], bias)
    for part, weight in zip(parts[1:], weights[1:]):  # noqa: B905 (TorchScript has no strict)
        total = total.add_(linear(part, weight))
    return total


def clues_in(found: dict[str, Reading]) -> list[Tensor]:
    """What the detector noted of each beat, as a network's inputs."""
    return [
        found["unsure_qrs"].value,
        found["qrs_passed_over"].value,
        found["peaks_passed_over"].value,
    ]
