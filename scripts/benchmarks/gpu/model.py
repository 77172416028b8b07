"""The model alone, from samples that are on the device to outputs that stay there."""

from collections.abc import Callable, Sequence
from operator import attrgetter

import torch
from torch import Tensor
from torch.autograd import DeviceType
from torch.backends.mkldnn import flags
from torch.profiler import ProfilerActivity, profile
from torch.utils.flop_counter import FlopCounterMode

import afgpu
from afgpu.batching.batches import Batch
from afgpu.batching.inference import ModelRunner
from afgpu.batching.transfer import Transfer
from afgpu.dsp.ticks import seconds
from afgpu.evaluation.beats import matches
from afgpu.models.outputs import BeatOutputs
from scripts.benchmarks.gpu.setting import Figures, Setting, synchronize
from scripts.benchmarks.gpu_work import Work, blocks_of

Forward = Callable[[], list[Tensor]]
_LEAST_CALLS_ALIKE = 0.995


class _Resident(Transfer):
    """Copies a batch to the device the first time, and then gives the same tensors again."""

    parts: Sequence[Tensor] = ()

    def to_device(self, parts: Sequence[Tensor]) -> list[Tensor]:
        self.parts = self.parts or [part.to(self.device) for part in parts]
        return list(self.parts)


def _batch(setting: Setting, runner: ModelRunner, rows: int) -> tuple[Batch, float]:
    """Return a batch as scoring cuts it from long recordings, and the hours of ECG in it."""
    row_s = setting.sizes.row_s
    headers = sorted(setting.archive(len(setting.sources), 2 * row_s / 3600).glob("*.hea"))
    segments = blocks_of(runner.model, headers, rows, row_s)
    return Batch.of(segments), sum(one.end_s - one.start_s for one in segments) / 3600


def _forward(runner: ModelRunner, batch: Batch, precision: str = "float32") -> Forward:
    transfer, lowers = _Resident(runner.device), precision == "bfloat16"

    def forward() -> list[Tensor]:
        # A CUDA graph cannot hold autocast's cache.
        with torch.autocast(runner.device.type, torch.bfloat16, lowers, cache_enabled=False):
            return runner.model.outputs(runner.prepare(batch, transfer), False)

    return forward


def _graphed(forward: Forward) -> Forward:
    """Capture one batch's kernels, with the count of beats that the model reads back held fixed."""
    side = torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):  # libraries set up their workspaces here, not in the graph
        forward()
        with Work() as counted:
            forward()
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()), Work(counted.read):
        outputs = forward()

    def replay() -> list[Tensor]:
        graph.replay()
        return outputs

    return replay


def calls_alike(ours: list[Tensor], expected: list[Tensor]) -> float:
    """Return the share of beats that both find, and give the same likeliest class."""
    alike, beats = 0, 0
    times, probabilities = map(BeatOutputs._fields.index, ("times", "chances"))
    for row in range(len(expected[times])):
        found = [seconds(one[times][row]).cpu() for one in (ours, expected)]
        calls = [one[probabilities][row].argmax(-1).cpu().numpy() for one in (ours, expected)]
        kept = [one[one.isfinite()].numpy() for one in found]
        at, expected_at = matches(*kept)
        alike += int((calls[0][at] == calls[1][expected_at]).sum())
        beats += max(map(len, kept))
    return alike / beats


def throughput(mode: str, precision: str, setting: Setting) -> Figures:
    """ECG hours a second by batch size, in the ``mode`` eager, compiled or graph.

    Its calls are compared with those of the eager model in float32, on the smallest batch.
    """
    model = afgpu.load(device=setting.device)
    plain, runner = ModelRunner(model), ModelRunner(model, compiled=mode == "compiled")
    if mode == "compiled" and not setting.sizes.compiles:
        torch.compiler.set_stance(force_backend="eager")
    with torch.no_grad() if mode == "graph" else torch.inference_mode():
        for rows in setting.sizes.rows:
            batch, hours = _batch(setting, runner, rows)
            forward = _forward(runner, batch, precision)
            forward = _graphed(forward) if mode == "graph" else forward
            if rows == setting.sizes.rows[0] and (mode, precision) != ("eager", "float32"):
                yield "calls alike", (alike := calls_alike(forward(), _forward(plain, batch)()))
                if precision == "float32":
                    yield "passed", alike >= _LEAST_CALLS_ALIKE
            yield f"h/s at {hours:.3g} h", hours / setting.median_seconds(forward)


@torch.no_grad()
def shares(setting: Setting) -> Figures:
    """The eager model's arithmetic, and its operations' bytes, as shares of the card's rates."""
    runner = ModelRunner(afgpu.load(device=setting.device))
    batch, hours = _batch(setting, runner, setting.sizes.profiled_rows)
    duration = setting.median_seconds(forward := _forward(runner, batch))
    with Work() as work:
        forward()
    with flags(enabled=False, allow_tf32=None), FlopCounterMode(display=False) as counter:
        forward()
    teraflops, gigabytes = counter.get_total_flops() / 1e12, work.bytes / 1e9
    yield "batch h", hours
    yield "operations", work.launches
    yield "TFLOP/s", teraflops / duration
    yield "GB/s", gigabytes / duration
    if card := setting.figures_of("card", "rates"):
        yield "of the float32 rate", teraflops / duration / card["float32 TFLOP/s"]
        yield "of the copy rate", gigabytes / duration / card["copy GB/s"]


@torch.inference_mode()
def kernels(setting: Setting) -> Figures:
    """The ten kernels that take most of a batch's time. On the CPU they are operations."""
    runner = ModelRunner(afgpu.load(device=setting.device))
    forward = _forward(runner, _batch(setting, runner, setting.sizes.profiled_rows)[0])
    yield "batch ms", 1e3 * setting.median_seconds(forward)
    is_gpu = setting.device.type == "cuda"
    activities = [ProfilerActivity.CPU, *([ProfilerActivity.CUDA] if is_gpu else [])]
    with profile(activities=activities, acc_events=True) as profiled:
        forward()
        synchronize(setting.device)
    kind = DeviceType.CUDA if is_gpu else DeviceType.CPU
    events = [one for one in profiled.key_averages() if one.device_type == kind]
    microseconds = attrgetter("self_device_time_total" if is_gpu else "self_cpu_time_total")
    if not (total := sum(map(microseconds, events))):
        raise RuntimeError("the profiler saw no kernel; it needs CUPTI, and leave to use it")
    dearest = [
        {"name": one.key, "calls": one.count, "share": microseconds(one) / total}
        for one in sorted(events, key=microseconds, reverse=True)[:10]
    ]
    yield "ms in kernels", total / 1e3
    yield "share of the ten dearest", sum(one["share"] for one in dearest)
    yield "dearest", dearest
