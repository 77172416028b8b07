"""The Teager energy operator."""

from torch import Tensor

from afgpu.checks import checked


@checked(x="(..., time)")
def teager_energy(x: Tensor) -> Tensor:
    """Return the Teager energy ``x[n]² - x[n-1]·x[n+1]``: ``(..., time) -> (..., time - 2)``.

    A sine of amplitude ``A`` that turns by ``Ω`` a sample gives ``(A·sin Ω)²`` throughout.

    >>> dsp.teager_energy(torch.tensor([0.0, 2.0, 0.0, -2.0])).tolist()
    [4.0, 4.0]
    """
    return x[..., 1:-1].square() - x[..., :-2] * x[..., 2:]
