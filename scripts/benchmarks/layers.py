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

import afgpu
from afgpu import dsp
from afgpu.anfis import ANFIS, Hybrid, Ridge, Scaler, SquaredError, grid_rules, spread_centres
from afgpu.batching.process import keep_freed_memory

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
