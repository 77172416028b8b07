"""The whole pipeline as a file that plain torch runs: TorchScript, or a torch.export program."""

import io
import json
import warnings
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from afgpu import __version__
from afgpu.datasets.simulate import simulate
from afgpu.errors import AfgpuError, UsageError
from afgpu.io.atomic import replacing
from afgpu.io.recording import MAX_FS, MIN_FS
from afgpu.models.checkpoint import model_hash
from afgpu.models.model import Model, Pipeline

TOLERANCE = 1e-3


def _samples(fs: float, seconds: float) -> Tensor:
    """Sinus rhythm, AF and noise."""
    whole = [(0.0, seconds)]
    cases = simulate(seconds, fs), simulate(seconds, fs, whole), simulate(seconds, fs, noise=whole)
    return torch.from_numpy(np.stack([case.signal_mv for case in cases]))


def _torchscript(
    pipeline: Pipeline, about: dict[str, str], file: io.BytesIO
) -> Callable[..., Tensor]:
    torch.jit.save(torch.jit.script(pipeline), file, about)
    return torch.jit.load(io.BytesIO(file.getvalue()))


def _program(
    pipeline: Pipeline, about: dict[str, str], file: io.BytesIO, example: Tensor
) -> Callable[..., Tensor]:
    program = torch.export.export(
        pipeline, (example,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},)
    )
    for node in program.graph.nodes:  # they hold the paths of this machine
        node.meta.pop("stack_trace", None)
    torch.export.save(program, file, extra_files=about)
    return torch.export.load(io.BytesIO(file.getvalue())).module()


def export(model: Model, path: Path, form: str, fs: float, seconds: float = 30.0) -> float:
    """Write float32 ``[batch, samples]`` in mV at ``fs`` to probabilities ``[batch, classes]``.

    A ``pt2`` file takes exactly ``seconds`` of signal. The file is read back and compared with
    the model before it is written; the largest difference is returned.
    """
    if form not in ("torchscript", "pt2"):
        raise UsageError(f"no format {form!r}; choose torchscript or pt2")
    if not model.has_anfis():
        raise UsageError(f"the {model.name} model is not an ANFIS, and only those are exported")
    if not (MIN_FS <= fs <= MAX_FS and 5 <= seconds <= 64):
        raise UsageError("the rate is 50 Hz to 20 kHz, and the length 5 to 64 s")
    pipeline = deepcopy(model).cpu().eval().requires_grad_(False).at(fs)
    facts = {"afgpu": __version__, "model": model.name, "sha256": model_hash(model), "unit": "mV"}
    example, file = _samples(fs, seconds), io.BytesIO()
    facts_of_input = {"fs": fs, "samples": example.shape[1] if form == "pt2" else None}
    about = {"afgpu.json": json.dumps({**facts, **facts_of_input, "classes": model.classes})}
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")  # TorchScript is deprecated, and users still want it
        if form == "pt2":
            loaded, checks = (
                _program(pipeline, about, file, example),
                [example[1:2], example.repeat(2, 1)],
            )
        else:
            loaded, checks = _torchscript(pipeline, about, file), [example, _samples(fs, 9.7)[1:2]]
        difference = max(
            float((loaded(x) - pipeline(x)).abs().nan_to_num(1.0).max()) for x in checks
        )
    if difference > TOLERANCE:
        raise AfgpuError(f"{path} was not written: it differs from the model by {difference:.2g}")
    with replacing(path) as partial:
        partial.write_bytes(file.getvalue())
    return difference
