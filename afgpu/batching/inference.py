"""Running a model on a batch, on its device."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.outputs import Outputs
from afgpu.analysis.recording import decode_options
from afgpu.batching.batches import Batch
from afgpu.batching.shortcuts import Shortcuts
from afgpu.batching.transfer import borrowed_transfer, is_out_of_memory, raise_if_device_failed
from afgpu.dsp.padding import nothing_in
from afgpu.dsp.spans import overlaps, selected, span_lengths
from afgpu.dsp.ticks import in_ticks, occurs, seconds, ticks
from afgpu.models.at_rate import AtRate
from afgpu.models.folding import cached_folded, folded, folded_at
from afgpu.models.model import Model
from afgpu.models.observation import Observation
from afgpu.models.prepared import Prepared

_COMPILER = "torch._dynamo", "torch._inductor"
_BRIDGED_S = 0.2  # a window with a longer gap is not measured
# From a batch, and its arrays as tensors on the device, to nested tuples of tensors.
Compute = Callable[[Batch, list[Tensor]], Any]


def _millivolts(values: Tensor, scales: Tensor) -> Tensor:
    if values.is_floating_point():
        return values
    zero, gain, missing = scales[..., None].unbind(2)
    x = values.float()
    if not nothing_in(values.amin(-1, keepdim=True) == missing):
        x = x.masked_fill(x == missing, torch.nan)
    return x.sub_(zero).div_(gain)


def layout_of(batch: Batch) -> tuple[Any, ...]:
    """Return all that decides which operations a batch takes, other than its values."""
    ragged, skips = batch.sizes[:, 0].min() < batch.values.shape[2], batch.sizes[:, 1].any()
    return bool(ragged), bool(skips), batch.fs, batch.whole, batch.values.dtype, batch.values.shape


class ModelRunner:
    """Runs batches through a folded copy of a model, whose networks may be compiled.

    Threads may share it unless it is compiled: while torch compiles, which any new shape can
    set off, no other thread may run a model.
    """

    def __init__(self, model: Model, options: ScoreOptions | None = None) -> None:
        self._options = options = options or ScoreOptions()
        self.model = model = folded(model) if options.compile else cached_folded(model)
        self.device, self._decoding = model.columns.device, decode_options(options)
        self._most_values = np.inf
        # Only the networks: for inputs of any size, the whole takes too long to compile.
        networks = [part for part in model.modules() if getattr(part, "worth_compiling", False)]
        self._compiled = networks if options.compile else []
        for part in self._compiled:
            part.compile(dynamic=True)
        captures = not (options.compile or model.judges_windows)  # windows may read sizes back
        self._shortcuts = Shortcuts(lowers=bool(networks), captures=captures)

    def decide(self, batch: Batch) -> list[Outputs]:
        """Return the rows in order, in one part unless memory ran out.

        Whole recordings come back as ``Decoded``, and blocks as an ``Observation``.
        """
        return self._run(batch, self.compute, with_shortcuts=batch.fs is not None)

    def measure(self, batch: Batch) -> list[Outputs]:
        """Return the inputs of each window of a batch, and whether it has no gap."""
        return self._run(batch, self._measured, with_shortcuts=False)

    def compute(self, batch: Batch, parts: list[Tensor]) -> Any:
        if batch.fs is None:
            seen = self.model.observe(self.prepare(batch, parts), not batch.whole)
        else:
            module, x, lengths, skips = self._signals(batch, parts)
            seen = module.observe(x, lengths, skips, not batch.whole)
        if not self._options.details:
            seen = Observation(
                seen.beats._replace(findings=seen.beats.findings[..., :0]), *seen[1:]
            )
        if not batch.whole:
            return seen
        decoder = self.model.decoder
        found = decoder(seen, self._decoding)
        if not self._options.sweeps:
            return found
        return found._replace(highest_thresholds=decoder.highest_thresholds(seen, self._decoding))

    def prepare(self, batch: Batch, parts: list[Tensor]) -> Prepared:
        """Return a batch at the model's rate, with its beats."""
        if batch.fs is not None:
            module, *given = self._signals(batch, parts)
            return module.prepare(*given)
        beats, spans = parts[0][:, 0], parts[3]
        beats, spans = (
            (beats, spans) if self.model.takes_ticks else (seconds(beats), seconds(spans))
        )
        gaps = spans[:, 1:] if spans.shape[1] > 1 else None
        return Prepared(beats, None, beats, spans[:, :1], gaps, gaps)

    def _signals(self, batch: Batch, parts: list[Tensor]) -> tuple[AtRate, Tensor, Any, Any]:
        (values, sizes, scales, _), (ragged, skips, *_) = parts, layout_of(batch)
        lengths, first = sizes[:, 0] if ragged else None, sizes[:, 1] if skips else None
        return folded_at(self.model, batch.fs), _millivolts(values, scales), lengths, first

    def _measured(self, batch: Batch, parts: list[Tensor]) -> tuple[Tensor, Tensor]:
        prepared, windows = self.prepare(batch, parts), parts[3]
        windows, whole = (
            torch.where(occurs(windows), windows, windows[:, :1]),
            occurs(windows[..., 0]),
        )
        if (lost := prepared.lost) is not None:
            whole &= (
                overlaps(windows, selected(lost, span_lengths(lost) > in_ticks(_BRIDGED_S))) == 0
            )
        windows = windows if self.model.takes_ticks else seconds(windows)
        return self.model.measure(prepared._replace(windows=windows)), whole

    def _run(self, batch: Batch, compute: Compute, with_shortcuts: bool) -> list[Outputs]:
        """After running out of memory, no batch as large is tried again."""
        rows = len(batch.values)
        again = partial(self._run, compute=compute, with_shortcuts=with_shortcuts)
        if rows > 1 and batch.values.size >= self._most_values:
            return again(batch.rows(slice(rows // 2))) + again(batch.rows(slice(rows // 2, None)))
        try:
            with torch.inference_mode(), borrowed_transfer(self.device) as transfer:
                parts = [torch.from_numpy(part) for part in batch[2:]]
                parts = transfer.to_device(
                    [ticks(p) if p.dtype == torch.float64 else p for p in parts]
                )
                if with_shortcuts and transfer.stream is not None:
                    layout = transfer, *layout_of(batch)
                    found = self._shortcuts.run(partial(compute, batch), parts, layout)
                else:
                    found = compute(batch, parts)
                tensors, nesting = tree_flatten(found)
                return [
                    Outputs(
                        tree_unflatten([one.numpy() for one in transfer.to_host(tensors)], nesting)
                    )
                ]
        except Exception as error:
            if rows > 1 and is_out_of_memory(error):
                self._most_values = batch.values.size
                self._shortcuts.forget_graphs()
            elif not self._gave_up_compiling(error):
                raise_if_device_failed(error)
                raise
        return again(batch)

    def _gave_up_compiling(self, error: Exception) -> bool:
        if not self._compiled or not type(error).__module__.startswith(_COMPILER):
            return False
        cause = str(error).strip().splitlines()[0]
        warnings.warn(f"--compile is ignored, as compiling failed: {cause}", stacklevel=2)
        for part in self._compiled:
            part._compiled_call_impl = None
        return True
