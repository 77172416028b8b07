"""Ragged batches: rows of ``(batch, time)`` of which the first ``lengths`` samples count.

Every layer reads a row through these functions, so padding never reaches a result.
"""

from collections.abc import Callable
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from afgpu.errors import UsageError

EXPORTS_A_COUNT = ContextVar("exports_a_count", default=False)
CHOOSES_WIDTH = ContextVar[Callable[[Tensor], int] | None]("chooses_width", default=None)


def row_lengths(x: Tensor, lengths: Tensor | None) -> Tensor:
    """Return ``lengths`` on the device of ``x``, or each row's full width if it is None."""
    if lengths is None:
        return torch.full([x.shape[0]], x.shape[-1], dtype=torch.long, device=x.device)
    return lengths if lengths.device == x.device else lengths.to(x.device)


def check_length(x: Tensor, least: int) -> None:
    """Raise :class:`UsageError` if ``x`` has fewer than ``least`` samples."""
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript needs this test alone)
        if not torch.compiler.is_compiling() and x.shape[-1] < least:
            raise UsageError(f"x must have {least} samples or more, not {x.shape[-1]}")


def valid_mask(lengths: Tensor, size: int) -> Tensor:
    """Return a mask ``(batch, size)`` that is true inside each row."""
    return torch.arange(size, device=lengths.device) < lengths[:, None]


def zero_tail(x: Tensor, lengths: Tensor | None) -> Tensor:
    """Set the padding of ``(batch, time)`` to zero."""
    if lengths is None:
        return x
    return torch.where(valid_mask(row_lengths(x, lengths), x.shape[-1]), x, 0.0)


def ceil_div(lengths: Tensor, step: int) -> Tensor:
    """The number of steps that cover each row."""
    return (lengths + (step - 1)) // step


def resized(x: Tensor, size: int) -> Tensor:
    """Cut short, or filled out with zeros, along the last axis. If it fits, it is not copied."""
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript needs this test alone)
        if torch.compiler.is_compiling():
            return pad(x, [0, size - x.shape[-1]])
    return x if size == x.shape[-1] else pad(x, [0, size - x.shape[-1]])


def hold_edges(x: Tensor, lengths: Tensor | None, left: int, right: int) -> Tensor:
    """Continue each row with its first and last value: ``time -> left + time + right``."""
    if lengths is not None:
        lengths = row_lengths(x, lengths)
        last = x.gather(-1, (lengths[:, None] - 1).clamp_min(0))
        x = torch.where(valid_mask(lengths, x.shape[-1]), x, last)
    shape = list(x.shape[:-1])
    head, tail = x[..., :1].expand(shape + [left]), x[..., -1:].expand(shape + [right])
    return torch.cat([head, x, tail], -1)


def mirrored(x: Tensor, lengths: Tensor, half: int) -> Tensor:
    """Add ``half`` values at each end, by mirroring each row as often as it takes."""
    period = (2 * lengths[:, None] - 2).clamp_min(1)
    index = torch.arange(-half, x.shape[-1] + half, device=x.device) % period
    return x.gather(-1, torch.minimum(index, period - index))


def neighbours(x: Tensor, lengths: Tensor, half: int) -> Tensor:
    """Return each value amid its neighbours: ``(batch, time) -> (batch, time, 2 * half + 1)``."""
    return mirrored(x, lengths, half).unfold(-1, 2 * half + 1, 1)


def is_tracing() -> bool:
    """Whether torch is recording a graph, in which no choice can depend on a value."""
    if torch.jit.is_scripting():
        return False
    else:
        return torch.compiler.is_compiling()


def nothing_in(mask: Tensor) -> bool:
    """Whether no value is true, where asking costs nothing. A GPU and a traced graph say no."""
    return mask.is_cpu and not is_tracing() and not bool(mask.any())


def compact(values: Tensor, keep: Tensor, fill: float, width: int | None = None) -> Tensor:
    """Move the kept values of ``(batch, time)`` to the front of their rows, in order.

    Those for which a ``width`` has no room are left out.
    """
    size = values.shape[-1] if width is None else width
    slots = values.new_full([values.shape[0], size + 2], fill)
    return slots.scatter(-1, keep.cumsum(-1).mul_(keep).clamp_max_(size + 1), values).narrow(
        1, 1, size
    )


def occupied_width(keep: Tensor, waits: bool = False) -> int:
    """Slots worth computing on. A traced graph has all of them, unless it ``EXPORTS_A_COUNT``.

    Reading the count back from a GPU ``waits`` for it, so that is done only for the suspect
    seconds, the gaps and the beats. While a CUDA graph is recorded, ``CHOOSES_WIDTH`` stands in.
    """
    if not torch.jit.is_scripting():
        if torch.compiler.is_exporting() and waits and EXPORTS_A_COUNT.get():
            counted = keep.sum(-1).max().item()
            torch._check(counted >= 0)
            return counted + 16  # type: ignore[return-value]
        if torch.compiler.is_compiling():
            return keep.shape[-1]
        choose = CHOOSES_WIDTH.get()
        if waits and choose:
            return choose(keep)
    if not (keep.is_cpu or waits):
        return keep.shape[-1]
    used = int(keep.sum(-1).max())
    # Eight widths to an octave, as a kernel is built for each. Multiples of 128 thrash the cache.
    step = 16
    while used >= 16 * step:
        step *= 2
    return min((used // step + 1) * step + (16 if used >= 512 else 0), keep.shape[-1])


def previous_marked(values: Tensor, marked: Tensor, fill: float) -> Tensor:
    """The value at the last marked step before each step."""
    so_far = marked.cumsum(-1)
    return _marked_in_order(values, so_far * marked, fill).gather(-1, so_far - marked.long())


def next_marked(values: Tensor, marked: Tensor, fill: float) -> Tensor:
    """The value at the first marked step after each step."""
    so_far = marked.cumsum(-1)
    return _marked_in_order(values, so_far * marked, fill).gather(-1, so_far + 1)


def held_from_marked(values: Tensor, marked: Tensor) -> Tensor:
    """The value at the last marked step up to each; before any, at the first; if none, zero."""
    so_far = marked.cumsum(-1)
    slots = values.new_zeros([values.shape[0], values.shape[1] + 1])
    return slots.scatter(-1, so_far * marked, values).gather(-1, so_far.clamp_min(1))


def _marked_in_order(values: Tensor, numbers: Tensor, fill: float) -> Tensor:
    """Each value at its number, counting from 1, amid ``fill``. Those numbered 0 are left out."""
    slots = values.new_full([values.shape[0], values.shape[1] + 2], fill)
    return pad(slots.scatter(-1, numbers, values)[:, 1:], [1, 0], value=fill)
