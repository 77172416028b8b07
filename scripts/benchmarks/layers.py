"""The benchmark's jobs that run inside one process."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pywt
import torch
from scipy import signal
from torch import Tensor
from torch.backends.mkldnn import flags
from torch.utils.flop_counter import FlopCounterMode

import afgpu
from afgpu import dsp
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.recording import judge_of
from afgpu.analysis.segments import block_segments
from afgpu.anfis import ANFIS, Hybrid, Ridge, Scaler, SquaredError, grid_rules, spread_centres
from afgpu.batching.batches import Batch
from afgpu.batching.inference import ModelRunner
from afgpu.batching.process import keep_freed_memory
from afgpu.batching.transfer import Transfer
from afgpu.dsp.products import exact_matmul
from afgpu.models.folding import folded
from afgpu.models.model import Model
from afgpu.models.wave_model import WaveModel
from scripts.markdown import print_table

Jobs = dict[str, Callable[[], object]]
FS = 250


def _numpy_chain(x: np.ndarray) -> list[np.ndarray]:
    """The same formulas as afgpu's, and in float32 wherever SciPy is accurate in it."""
    y = signal.sosfiltfilt(signal.butter(2, [1, 30], "bandpass", fs=FS, output="sos"), x).astype(
        np.float32
    )
    centre, first = y[:, 2:-2], np.diff(y)
    second = np.diff(first)
    third = np.diff(second)
    d3, d4 = 0.5 * (third[:, :-1] + third[:, 1:]), np.diff(third)
    d1, d2 = 0.5 * (first[:, 1:-2] + first[:, 2:-1]) - d3 / 6, second[:, 1:-1] - d4 / 12
    determinant = d1 * d3 - d2 * d2
    inverse = determinant / (determinant * determinant + 1e-18)
    stiffness, friction = (d2 * d4 - d3 * d3) * inverse, (d2 * d3 - d1 * d4) * inverse
    omega = np.sqrt(np.abs(stiffness) + 1e-12)
    mu = centre + (d2 + friction * d1) * stiffness / (stiffness * stiffness + 1e-12)
    return [y, omega * FS, 0.5 * friction / omega, mu, *pywt.wavedec(y, "db4", level=5)]


def dsp_jobs(paths: Sequence[Path], device: str) -> tuple[Jobs, str]:
    """Rows of 60 s, in batches that suit the cache; and how far the two results differ."""
    keep_freed_memory()
    real = torch.from_numpy(np.concatenate([afgpu.read(path).signal for path in paths]))
    rows = dsp.Resample(128, FS)(real[None])[0].unfold(0, 60 * FS, 15 * FS).contiguous()
    band, dwt, cores = (
        dsp.BandPass(1, 30, FS).to(device),
        dsp.DWT().to(device),
        torch.get_num_threads(),
    )

    @torch.inference_mode()
    def chain(x: Tensor) -> list[Tensor]:
        y = band(x.to(device))
        return [y, *dsp.sods(y, FS), *dwt(y)]

    def ours() -> None:
        torch.set_num_threads(1)  # as in scoring, each core takes batches of its own
        with ThreadPoolExecutor(cores, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            list(pool.map(lambda x: len(chain(x)), rows.split(16 if device == "cpu" else 1024)))
        torch.set_num_threads(cores)

    def theirs(threads: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda x: len(_numpy_chain(x.numpy())), rows.split(32)))

    shares = []
    for a, b in zip(chain(rows[::40]), _numpy_chain(rows[::40].numpy()), strict=True):
        inner = np.s_[
            :, b.shape[1] // 10 : -b.shape[1] // 10
        ]  # the two treat the edges differently
        shares.append(np.median(np.abs(a.cpu().numpy() - b)[inner]) / np.median(np.abs(b[inner])))
    note = (
        f"{len(rows) / 60:.0f} h; median difference over median value: {max(shares):.1g} at most."
    )
    return {
        "afgpu": ours,
        "SciPy": partial(theirs, 1),
        f"SciPy, {cores} threads": partial(theirs, cores),
    }, note


def anfis_jobs(device: str) -> Jobs:
    """One epoch of a new model: 3 bell sets on 5 inputs, 20,000 samples. Each gives its error."""
    import anfis_toolbox
    import neuro_fuzzy_toolbox as toolbox

    x = torch.rand(22_000, 5, generator=torch.Generator().manual_seed(0)) * 2 - 1
    y = torch.sin(3 * x[:, 0] * x[:, 1]) + x[:, 2].square() * torch.cos(2 * x[:, 3]) + 0.5 * x[:, 4]
    (x, new_x), (y, new_y) = x.split(20_000), y.split(20_000)

    def error(predicted: Any) -> float:
        return float(
            (torch.as_tensor(predicted).detach().cpu().ravel() - new_y).square().mean().sqrt()
        )

    def ours() -> float:
        scaler = Scaler.fit(x)
        rules = grid_rules(spread_centres(scaler(x), 3, tail=0.0), shoulders=False)
        model = ANFIS(rules, scaler, membership="bell").to(device)
        hybrid = Hybrid(model, SquaredError(), Ridge(1e-6))
        batches = list(
            zip(*(part.to(device).split(2048) for part in (x, y[:, None], y * 0 + 1)), strict=True)
        )
        hybrid.epoch(batches, torch.optim.Adam(model.sets.parameters(), 1e-3))
        return error(model(new_x.to(device)))

    def with_torch() -> float:
        model = toolbox.h_ANFIS(5, 3)
        model.init_premises(x)
        loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, y), 2048)
        toolbox.Hybrid_learning_algorithm(1, torch.nn.functional.mse_loss)(
            model, loader, verbose=False
        )
        return error(model.predict(new_x))

    def with_numpy() -> float:
        model = anfis_toolbox.ANFISRegressor(mf_type="bell", epochs=1).fit(x.numpy(), y.numpy())
        return error(model.predict(new_x.numpy()))

    return {"afgpu": ours, "neuro-fuzzy-toolbox": with_torch, "anfis-toolbox": with_numpy}


Stages = dict[str, tuple[Callable[[], object], Tensor]]


def _stages(model: Model, path: Path, device: str) -> tuple[Stages, float]:
    """Each stage of a batch of two blocks of a long recording, with its input; and its hours."""
    runner, lead = ModelRunner(model), afgpu.read(path).leads[0]
    model, cut = runner.model, judge_of(model, ScoreOptions()).cutting
    assert isinstance(model, WaveModel)

    def cutting() -> Batch:
        return Batch.of([block_segments(lead, cut, range(50, 1800))[0] for _ in range(2)])

    batch, detector = runner.prepare(cutting(), Transfer(runner.device)), model.detector
    x, raw, marked = batch.x, torch.from_numpy(cutting().values).to(device), batch.marked
    assert marked is not None
    (timing, cuts), found = model.with_marks_alone(batch), model.read(batch)
    inputs, present = model.of_beats(found), marked.logits.coarse_present
    channels = detector.network.channels(x, None, present)
    stages: Stages = {
        "read and check": (cutting, raw),
        "resample": (partial(folded(dsp.Resample(lead.fs, model.fs)).to(device), raw), raw),
        "filter, wavelets and SODS": (partial(detector.network.channels, x, None, present), x),
        "wave network": (
            partial(detector.network.of_channels, channels, marked.logits.present, None),
            x,
        ),
        "pick P waves and beats": (
            lambda: detector.beats(detector.pool(marked.logits, 1, None)),
            x,
        ),
        "type the beats": (partial(detector.readings, marked, timing), x),
        **{
            f"finding: {name}": (partial(one, timing, cuts, found), x)
            for name, one in model.features.findings.items()
        },
        "pool": (partial(model.of_beats, found), inputs),
        "ANFIS": (partial(model.decide, inputs), inputs),
    }
    return stages, x.numel() / model.fs / 3600


@torch.inference_mode()
def print_profile(
    path: Path, device: str, seconds: Callable[[Callable[[], object]], float]
) -> None:
    """One batch on one core. A stage's bytes are one reading and one writing of its input."""
    keep_freed_memory()
    torch.set_num_threads(1)
    stages, hours = _stages(afgpu.load(device=device).requires_grad_(False), path, device)
    square, large = torch.rand(1024, 1024, device=device), torch.rand(2**24, device=device)
    flops = 2 * 1024**3 / seconds(partial(exact_matmul, square, square))
    copying = 2 * large.nbytes / seconds(partial(torch.empty_like(large).copy_, large))
    times, rows = {name: seconds(job) for name, (job, _) in stages.items()}, []
    for name, (job, source) in stages.items():
        with flags(enabled=False, allow_tf32=None), FlopCounterMode(display=False) as counter:
            job()
        shares = {
            "multiply": counter.get_total_flops() / flops,
            "copy": 2 * source.nbytes / copying,
        }
        bound = max(shares, key=shares.__getitem__)
        per_hour = 1000 * times[name] / hours
        rows.append(
            [
                name,
                f"{per_hour:.1f}",
                f"{times[name] / sum(times.values()):.0%}",
                f"{shares[bound] / times[name]:.0%} of {bound}",
            ]
        )
    print_table(
        ["Stage", "ms an ECG hour", "Share of the time", "Share of the machine's rate"], rows
    )
    print(f"One core: {flops / 1e9:.0f} GFLOP/s, and copies at {copying / 1e9:.0f} GB/s.\n")
