"""The model alone, from samples that are on the device to outputs that stay there."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import torch
from torch.autograd import DeviceType
from torch.backends.mkldnn import flags
from torch.profiler import ProfilerActivity, profile
from torch.utils.flop_counter import FlopCounterMode

import afgpu
from afgpu.analysis.options import ScoreOptions
from afgpu.batching.batches import Batch
from afgpu.batching.inference import ModelRunner
from afgpu.batching.shortcuts import Graph, TensorFunction, in_bfloat16, share_alike
from scripts.benchmarks.gpu.setting import Figures, Setting, synchronize
from scripts.benchmarks.gpu_work import Work, blocks_of, tensors_of

Forward = Callable[[], Any]
_LEAST_CALLS_ALIKE = 0.995


def _runner(setting: Setting, compiled: bool = False) -> ModelRunner:
    return ModelRunner(afgpu.load(device=setting.device), ScoreOptions(compile=compiled))


def _batch(setting: Setting, runner: ModelRunner, rows: int) -> tuple[Batch, float]:
    """Return a batch as scoring cuts it from long recordings, and the hours of ECG in it."""
    row_s = setting.sizes.row_s
    headers = sorted(setting.archive(len(setting.sources), 2 * row_s / 3600).glob("*.hea"))
    segments = blocks_of(runner.model, headers, rows, row_s)
    return Batch.of(segments), sum(one.count for one in segments) / runner.model.fs / 3600


def _forward(
    runner: ModelRunner, batch: Batch, precision: str = "float32", graph: bool = False
) -> Forward:
    """The ways are those that scoring takes."""
    parts, plain = tensors_of(batch, runner.device), partial(runner.compute, batch)
    compute: TensorFunction = partial(in_bfloat16, plain) if precision == "bfloat16" else plain
    if not graph:
        return partial(compute, parts)
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):  # the default stream cannot be recorded
        recorded = Graph(compute, parts)
    torch.cuda.synchronize()
    return partial(recorded, parts)


def throughput(mode: str, precision: str, setting: Setting) -> Figures:
    """ECG hours a second by batch size, in the ``mode`` eager, compiled or graph.

    Its calls are compared with those of the eager model in float32, on the smallest batch.
    """
    plain, runner = _runner(setting), _runner(setting, compiled=mode == "compiled")
    if mode == "compiled" and not setting.sizes.compiles:
        torch.compiler.set_stance(force_backend="eager")
    with torch.inference_mode():
        for rows in setting.sizes.rows:
            batch, hours = _batch(setting, runner, rows)
            forward = _forward(runner, batch, precision, graph=mode == "graph")
            if rows == setting.sizes.rows[0] and (mode, precision) != ("eager", "float32"):
                yield "calls alike", (alike := share_alike(forward(), _forward(plain, batch)()))
                if precision == "float32":
                    yield "passed", alike >= _LEAST_CALLS_ALIKE
            yield f"h/s at {hours:.3g} h", hours / setting.median_seconds(forward)


@torch.no_grad()
def shares(setting: Setting) -> Figures:
    """The eager model's arithmetic, and its operations' bytes, as shares of the card's rates."""
    runner = _runner(setting)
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
    runner = _runner(setting)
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
