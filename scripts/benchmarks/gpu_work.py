"""What a GPU would be asked to do for one batch, counted on tensors that have only shapes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensorMode
from torch.backends.mkldnn import flags
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode

import afgpu
from afgpu.analysis.segments import Segment, segment_of
from afgpu.batching.batches import BUDGETS, Batch
from afgpu.batching.inference import ModelRunner
from afgpu.dsp.ticks import occurs, ticks
from afgpu.models.durations import TILE_S
from afgpu.models.folding import folded
from afgpu.models.model import Model
from scripts.benchmarks.archives import FS, excerpts
from scripts.markdown import print_table

# NVIDIA's figures for an A100 of 40 GB, in float32 and in bytes a second. The time to launch an
# operation from Python is an assumption.
CARD, FLOPS, BANDWIDTH, LAUNCH_S = "A100", 19.5e12, 1555e9, 10e-6
_SUSPECT_S, _GAPS = 100, 10  # in an hour: another assumption
_aten = torch.ops.aten
_FREE = _aten._unsafe_view, _aten.empty, _aten.new_empty, _aten.lift_fresh, torch.ops.prim.device
_READS_A_PART = _aten.embedding, _aten.gather, _aten.index_select


class Work(TorchDispatchMode):
    """Counts launches and bytes, and notes values read back, for which it can give ``answers``."""

    def __init__(self, answers: Sequence[int] = ()) -> None:
        super().__init__()
        self.launches, self.bytes, self.read, self._answers = 0, 0, list[int](), list(answers)

    def __torch_dispatch__(self, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        if function is _aten._local_scalar_dense.default:
            self.read.append(self._answers.pop(0) if self._answers else function(*given))
            return self.read[-1]
        made = function(*given, **(named or {}))
        if not (function.is_view or function.overloadpacket in _FREE):
            read = made if function.overloadpacket in _READS_A_PART else given
            tensors = (one for one in tree_leaves([read, made]) if isinstance(one, Tensor))
            self.launches, self.bytes = self.launches + 1, self.bytes + sum(map(_bytes, tensors))
        return made


def _bytes(x: Tensor) -> int:
    """An axis that is broadcast is read once."""
    sizes = (size for size, stride in zip(x.shape, x.stride(), strict=True) if stride)
    return x.element_size() * int(torch.Size(sizes).numel())


def blocks_of(model: Model, paths: Sequence[Path], count: int, block_s: float) -> list[Segment]:
    """Return ``count`` blocks of about ``block_s`` seconds, from each recording in turn."""
    leads = [afgpu.read(path).leads[:1] for path in paths]
    own = [segment_of(lead, model.fs, 0.0, block_s // TILE_S * TILE_S, False) for lead in leads]
    return [own[at % len(own)] for at in range(count)]


def tensors_of(batch: Batch, device: torch.device | str = "cpu") -> list[Tensor]:
    """Return a batch's arrays as a runner's ``compute`` takes them."""
    parts = map(torch.from_numpy, batch[2:])
    return [(ticks(part) if part.dtype == torch.float64 else part).to(device) for part in parts]


def _on_the_cpu(model: Model, segments: list[Segment]) -> tuple[int, list[int]]:
    """The arithmetic in the CPU's batches, and the counts that a GPU would read back for them."""
    runner, budget = ModelRunner(model), BUDGETS["cpu"]
    rows = max(budget.batch // budget.room_for(segments[0]), 1)
    with flags(enabled=False, allow_tf32=None), FlopCounterMode(display=False) as counter:
        for at in range(0, len(segments), rows):
            batch = Batch.of(segments[at : at + rows])
            runner.compute(batch, tensors_of(batch))
    batch = Batch.of(segments[: len(excerpts())])
    beats = occurs(runner.compute(batch, tensors_of(batch)).beats.times).sum(1).max()
    return counter.get_total_flops(), [_SUSPECT_S, _GAPS, int(beats)]


def on_fake_gpu(module: nn.Module) -> nn.Module:
    """Under ``FakeTensorMode``, give a module's weights and buffers the device ``cuda``."""
    for part in module.modules():
        for store in (part._parameters, part._buffers):
            for name, held in ((k, v) for k, v in list(store.items()) if v is not None):
                store[name] = torch.empty(held.shape, dtype=held.dtype, device="cuda")  # type: ignore[assignment]
    return module


def _on_a_gpu(model: Model, batch: Batch, counts: list[int]) -> tuple[Work, int]:
    module = folded(model.at(FS))
    with FakeTensorMode():
        x = torch.empty(batch.values.shape, device="cuda")
        on_fake_gpu(module)
        with FlopCounterMode(display=False) as counter, Work(counts) as work:
            module.observe(x, None, None, True)
    return work, counter.get_total_flops()


@torch.no_grad()
def work() -> None:
    model = afgpu.load()
    segments = blocks_of(model, excerpts(), BUDGETS["cuda"].batch // (3600 * FS), 3600)
    batch, hours = Batch.of(segments), sum(one.count for one in segments) / model.fs / 3600
    cpu_flops, counts = _on_the_cpu(model, segments)
    counted, flops = _on_a_gpu(model, batch, counts)
    rows = [
        ["Operations launched", f"{counted.launches / hours:.0f}", counted.launches * LAUNCH_S],
        ["GFLOP", f"{flops / hours / 1e9:.2f}", flops / FLOPS],
        ["MB read and written", f"{counted.bytes / hours / 1e6:.0f}", counted.bytes / BANDWIDTH],
    ]
    heading = ["", "For each ECG hour", f"Hours a second that it allows on an {CARD}: an estimate"]
    print_table(heading, ([name, each, f"{hours / float(s):,.0f}"] for name, each, s in rows))  # type: ignore[arg-type]
    print(
        f"A batch of {hours:.0f} h has {counted.launches:,} launches, {len(counted.read)} values "
        f"read back, and {flops / cpu_flops:.2f} times the CPU's arithmetic.\n"
    )
