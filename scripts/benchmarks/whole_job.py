"""Peers that do afgpu's whole job, and onnxruntime: each on one core, with no file to read."""

import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

import afgpu
from afgpu import dsp
from afgpu.batching.process import keep_freed_memory
from scripts import datasets
from scripts.benchmarks.archives import FS, excerpts

Jobs = dict[str, Callable[[], object]]
_MINUTES = 15


def peer_jobs(device: str) -> tuple[Jobs, float]:
    """Some of mitdb, and its hours. The network is timed with untrained weights."""
    import neurokit2
    from deepecgkit.models import AFModel

    keep_freed_memory()
    torch.set_num_threads(1)
    paths = sorted(datasets.folder("mitdb").glob("*.hea"))[:4]
    signals = [afgpu.read(path).signal[: _MINUTES * 60 * 360] for path in paths]
    network, resample = AFModel(recording_length=30).eval().to(device), dsp.Resample(360, 300)

    def with_neurokit() -> None:
        with warnings.catch_warnings(action="ignore"):
            for x in signals:
                neurokit2.ecg_process(x, 360)

    @torch.inference_mode()
    def with_network() -> None:
        for x in signals:
            for rows in resample(torch.from_numpy(x)).view(-1, 1, 9000).split(10):
                network(rows.to(device)).cpu()

    jobs: Jobs = {
        "afgpu.score": partial(afgpu.score, signals, 360, device=device),
        "NeuroKit2's `ecg_process`": with_neurokit,
        "deepecgkit's `AFModel`": with_network,
    }
    return jobs, len(signals) * _MINUTES / 60


def onnx_jobs() -> Jobs:
    """An hour in rows of 30 s."""
    from afgpu.models import onnx_file

    keep_freed_memory()
    torch.set_num_threads(1)
    x = torch.from_numpy(np.array(afgpu.read(excerpts()[0]).signal[: 3600 * FS])).view(120, -1)
    with tempfile.TemporaryDirectory() as folder:
        file = afgpu.export("default", Path(folder, "af.onnx"), FS).path.read_bytes()
    in_torch = torch.inference_mode()(afgpu.load().at(FS))
    return {"torch": partial(in_torch, x), "onnxruntime": partial(onnx_file.loaded(file), x)}
