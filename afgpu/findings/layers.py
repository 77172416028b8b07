"""Convolutions along a sequence of samples or of beats."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from afgpu.dsp.padding import valid_mask
from afgpu.dsp.products import linear


class Linear(nn.Linear):
    """torch's linear layer, computed by the quicker library."""

    def forward(self, x: Tensor) -> Tensor:
        return linear(x, self.weight, self.bias)


class ConvLayer(nn.Module):
    """Convolution, batch norm and ReLU on ``(batch, channels, 1, time)``.

    Two-dimensional, because only that has a channels-last layout, which is twice as fast.
    Outside training the norm is folded into the weights.
    """

    folded_weight: Tensor | None
    folded_bias: Tensor | None

    def __init__(self, inputs: int, outputs: int, taps: int, stride: int = 1, gap: int = 1) -> None:
        super().__init__()
        self.stride, self.gap, self.reach = stride, gap, gap * (taps // 2)
        self.residual = inputs == outputs and stride == 1
        self.weight = nn.Parameter(torch.randn(outputs, inputs, 1, taps) / (inputs * taps) ** 0.5)
        self.norm = nn.BatchNorm2d(outputs, momentum=0.02)
        nn.init.constant_(self.norm.weight, 0.5 if self.residual else 1.0)
        self.register_buffer("folded_weight", None, persistent=False)
        self.register_buffer("folded_bias", None, persistent=False)

    def fold(self) -> None:
        self.folded_weight, self.folded_bias = self._with_norm()

    def _with_norm(self) -> tuple[Tensor, Tensor]:
        mean, variance = self.norm.running_mean, self.norm.running_var
        assert mean is not None and variance is not None
        gain = self.norm.weight * (variance + self.norm.eps).rsqrt()
        weight = self.weight * gain[:, None, None, None]
        return weight.contiguous(memory_format=torch.channels_last), self.norm.bias - gain * mean

    def _convolve(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        weight = weight.contiguous(memory_format=torch.channels_last)
        return conv2d(x, weight, bias, [1, self.stride], [0, self.reach], [1, self.gap])

    def forward(self, x: Tensor, lengths: Tensor | None, mask: Tensor | None = None) -> Tensor:
        """Apply the layer. The output's steps past ``lengths`` are set to zero.

        Layers in a row can instead share a ``mask`` ``(batch, steps, 1)``, which ``x`` has had.
        """
        folded = self.folded_weight
        if self.norm.training:
            y = self.norm(self._convolve(x, self.weight, None))
        elif folded is not None:
            y = self._convolve(x, folded, self.folded_bias)
        else:
            weight, bias = self._with_norm()
            y = self._convolve(x, weight, bias)
        steps = as_sequence(y.relu_())
        if mask is not None and self.residual:
            return as_image(torch.addcmul(as_sequence(x), steps, mask.to(y.dtype)))
        steps = as_sequence(x) + steps if self.residual else steps
        if lengths is not None:
            mask = valid_mask(lengths, steps.shape[1])[..., None]
        return as_image(steps if mask is None else steps * mask.to(y.dtype))


def as_image(x: Tensor) -> Tensor:
    """View ``(batch, time, channels)`` as the channels-last image that convolutions take."""
    return x.contiguous().view(x.shape[0], 1, x.shape[1], x.shape[2]).permute(0, 3, 1, 2)


def as_sequence(x: Tensor) -> Tensor:
    """View a convolution's image as ``(batch, time, channels)``."""
    return x.permute(0, 2, 3, 1).squeeze(1)
