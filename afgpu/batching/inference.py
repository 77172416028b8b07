"""Running a model on a batch, on its device."""

import warnings
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from afgpu.batching.batches import Batch, rounded_up
from afgpu.batching.transfer import (
    Transfer,
    borrowed_transfer,
    is_out_of_memory,
    raise_if_device_failed,
)
from afgpu.dsp.leads import each_lead
from afgpu.dsp.resample import Resample
from afgpu.dsp.ticks import seconds, ticks
from afgpu.dsp.windows import cut
from afgpu.models.folding import cached_folded, folded
from afgpu.models.model import Model, Prepared

# What a model says of some rows of a batch: arrays whose first axis is those rows.
Outputs = list[np.ndarray]
_COMPILER = "torch._dynamo", "torch._inductor"


@lru_cache(32)
def _resampler(fs: float, model_fs: float, device: torch.device) -> Resample:
    return folded(Resample(fs, model_fs)).to(device)


class ModelRunner:
    """Runs batches through a folded copy of a model, whose networks may be ``compiled``.

    Threads may share it unless it is compiled: while torch compiles, which any new shape can
    set off, no other thread may run a model.
    """

    def __init__(self, model: Model, compiled: bool = False, with_inputs: bool = False) -> None:
        self.model = model = folded(model) if compiled else cached_folded(model)
        self.device, self._with_inputs = model.columns.device, with_inputs
        self._most_values = np.inf
        # Only the networks: for inputs of any size, the whole takes too long to compile.
        parts = model.modules() if compiled else ()
        self._compiled = [part for part in parts if getattr(part, "worth_compiling", False)]
        for part in self._compiled:
            part.compile(dynamic=True)

    def decide(self, batch: Batch) -> list[Outputs]:
        """The model's outputs for the rows in order: in one part unless memory ran out."""
        return self._run(
            batch, partial(self.model.outputs, whole=batch.whole, with_inputs=self._with_inputs)
        )

    def measure(self, batch: Batch) -> list[Outputs]:
        """As :meth:`decide`, but the only output is the inputs, ``(rows, windows, inputs)``."""
        return self._run(batch, lambda on: [self.model.measure(on)])

    def prepare(self, batch: Batch, transfer: Transfer) -> Prepared:
        """Copy a batch to the device, resample it, and find its beats."""
        parts = [torch.from_numpy(part) for part in batch[2:]]
        if self.model.takes_ticks:  # times alone are in float64
            parts = [ticks(part) if part.dtype == torch.float64 else part for part in parts]
        x, sizes, windows, gaps, lead_gaps = transfer.to_device(parts)
        if batch.fs is None:
            return Prepared(x, None, x, windows, None, None)
        leads = x.shape[1] if x.dim() == 3 else 1
        x, (given, _, skips) = x.flatten(0, -2), each_lead(sizes, leads).unbind(1)
        shortest, longest = batch.sizes.min(0).tolist(), batch.sizes.max(0).tolist()
        resample = _resampler(batch.fs, self.model.fs, self.device)
        x = resample(x, given if shortest[0] < x.shape[1] else None)
        ragged = shortest[1] < longest[1] or longest[1] % self.model.width_step > 0
        width = rounded_up(longest[1]) if ragged else longest[1]
        moved = longest[2] > 0 or x.shape[1] < width
        x = cut(x, skips[:, None], width)[:, 0] if moved else x[:, :width]
        x, lengths = (
            x.unflatten(0, [-1, leads]) if leads > 1 else x,
            sizes[:, 1] if ragged else None,
        )
        lost = gaps if batch.gaps.size else None, lead_gaps if batch.lead_gaps.size else None
        return self.model.prepare(x, lengths, windows, *lost)

    def _run(self, batch: Batch, compute: Callable[[Prepared], list[Tensor]]) -> list[Outputs]:
        """After running out of memory, no batch as large is tried again."""
        rows = len(batch.values)
        if rows > 1 and batch.values.size >= self._most_values:
            halves = slice(rows // 2), slice(rows // 2, None)
            return [part for half in halves for part in self._run(batch.rows(half), compute)]
        try:
            with torch.inference_mode(), borrowed_transfer(self.device) as transfer:
                parts = transfer.to_host(compute(self.prepare(batch, transfer)))
                return [[(seconds(p) if p.dtype == torch.int64 else p).numpy() for p in parts]]
        except Exception as error:
            if rows > 1 and is_out_of_memory(error):
                self._most_values = batch.values.size
            elif not self._gave_up_compiling(error):
                raise_if_device_failed(error)
                raise
        return self._run(batch, compute)

    def _gave_up_compiling(self, error: Exception) -> bool:
        if not self._compiled or not type(error).__module__.startswith(_COMPILER):
            return False
        cause = str(error).strip().splitlines()[0]
        warnings.warn(f"--compile is ignored, as compiling failed: {cause}", stacklevel=2)
        for part in self._compiled:
            part._compiled_call_impl = None
        return True
