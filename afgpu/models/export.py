"""The whole pipeline as a file that runs without afgpu: TorchScript, torch.export or ONNX."""

import io
import json
import sys
import warnings
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from afgpu import __version__
from afgpu.checks import checked
from afgpu.datasets.simulate import simulate
from afgpu.errors import AfgpuError, UsageError
from afgpu.findings.finding import Finding, added_findings
from afgpu.io.atomic import check_output, replacing
from afgpu.io.recording import MAX_FS, MIN_FS
from afgpu.models.checkpoint import load, model_hash
from afgpu.models.deployed import Deployed
from afgpu.models.folding import folded
from afgpu.models.model import Model, unwrapped
from afgpu.models.program import Traceable, shortest, traced

TOLERANCE, _MOST_LEADS = 1e-3, 64
_ROUNDING_MV, _MOST_ROUNDING = 1e-6, 0.02  # in a filtered signal; and in a probability
_BY_SUFFIX = {".pt2": "pt2", ".onnx": "onnx"}
_CHECKED_S = 5.0, 9.7, 15.36, 41.3  # lengths at which a file is compared with the model
_NO_TORCHSCRIPT = "TorchScript is not supported from Python 3.14 on; export a .pt2 or .onnx file"
Given = tuple[Tensor, ...]  # the signal, and perhaps its lengths
Written = tuple[bytes, Callable[..., Any]]  # a file, and what it is when read back


class Exported(NamedTuple):
    """A written file, and the greatest ``difference`` of its probabilities from the model's."""

    path: Path
    format: str
    classes: tuple[str, ...]
    difference: float


def _examples(fs: float, leads: int, padded: bool, seconds: float, rows: list[int]) -> Given:
    """Some ``rows`` of sinus rhythm, AF and noise."""
    seconds = np.ceil(seconds * fs) / fs
    whole = [(0.0, seconds)]
    cases = simulate(seconds, fs), simulate(seconds, fs, whole), simulate(seconds, fs, noise=whole)
    x = torch.from_numpy(np.stack([cases[row].signal_mv for row in rows]))
    x = x[:, None] * torch.linspace(1.0, 0.5, leads)[:, None] if leads > 1 else x
    lengths = x.shape[-1] - torch.arange(1, len(rows) + 1) * round(1.3 * fs)
    return (x, lengths.clamp_min(shortest(fs))) if padded else (x,)


def _with_faults(given: Given, fs: float) -> Given:
    """The same with a gap and a dropout."""
    x = given[0].clone()
    x[..., round(fs) : round(1.7 * fs)], x[..., round(3 * fs) : round(3.7 * fs)] = torch.nan, 0.0
    return x, *given[1:]


def _torchscript(module: Traceable, _: Given, about: dict[str, str]) -> Written:
    model, file = module.pipeline.model, io.BytesIO()
    try:
        torch.jit.save(
            torch.jit.script(folded(Deployed(model, module.pipeline.fs).eval())), file, about
        )
    except Exception as error:
        if sys.version_info >= (3, 14):
            raise UsageError(_NO_TORCHSCRIPT) from error
        for finding in added_findings(model):
            _check_scriptable(finding)
        raise
    return file.getvalue(), torch.jit.load(io.BytesIO(file.getvalue()))


def _check_scriptable(finding: Finding) -> None:
    try:
        torch.jit.script(finding)
    except Exception as error:
        raise UsageError(
            f"TorchScript cannot compile the finding {type(finding).name!r}. Annotate its forward "
            f"as Finding's docstring does, or export a .pt2 or .onnx file. It says: {error}"
        ) from error


def _pt2(module: Traceable, example: Given, about: dict[str, str]) -> Written:
    program = traced(folded(module), example)
    torch.export.save(program, file := io.BytesIO(), extra_files=about)
    return file.getvalue(), torch.export.load(io.BytesIO(file.getvalue())).module()


def _onnx(module: Traceable, example: Given, about: dict[str, str]) -> Written:
    from afgpu.models import onnx_file

    file = onnx_file.to_onnx(traced(folded(module), example), shortest(module.pipeline.fs), about)
    return file, onnx_file.loaded(file)


_WRITERS = {"torchscript": _torchscript, "pt2": _pt2, "onnx": _onnx}


def _written(form: str, module: Traceable, example: Given, about: dict[str, str]) -> Written:
    model = module.pipeline.model
    try:
        return _WRITERS[form](module, example, about)
    except Exception as error:
        if isinstance(error, AfgpuError) or not model.needed_classes():
            raise
        own = " or ".join(dict.fromkeys(kind.__name__ for kind in model.needed_classes()))
        raise UsageError(
            f"{own} cannot be exported as {form}; another format may take it. "
            f"torch says: {str(error).strip()[:1000]}"
        ) from error


def _difference(found: Any, expected: Any) -> float:
    pairs = zip(tree_leaves(found), tree_leaves(expected), strict=True)
    return max(float((one - other).abs().nan_to_num(1.0).max()) for one, other in pairs)


def _within_rounding(model: nn.Module, checks: list[Given]) -> float:
    """How far a file may differ from a model that magnifies rounding, as finite differences do."""
    generator, changes = torch.Generator().manual_seed(0), []
    for x, *rest in checks * 3:
        rounded = x + _ROUNDING_MV * torch.randn(x.shape, generator=generator)
        changes.append(_difference(model(rounded, *rest), model(x, *rest)))
    return min(2 * max(changes), _MOST_ROUNDING)


def _format_of(path: Path, asked: str | None) -> str:
    form = asked or _BY_SUFFIX.get(path.suffix.lower(), "torchscript")
    if form not in _WRITERS:
        raise UsageError(f"no format {form!r}; choose torchscript, pt2 or onnx")
    if path.suffix.lower() == ".onnx" and form != "onnx":
        raise UsageError(f"{path} is named as ONNX, and --format is {form}")
    if form == "torchscript" and sys.version_info >= (3, 14):
        warnings.warn(_NO_TORCHSCRIPT, stacklevel=3)
    return form


@checked()
def export(
    model: str | Path | nn.Module | None = None,
    out: str | Path | None = None,
    fs: float | None = None,
    *,
    format: str | None = None,
    seconds: float = 30.0,
    leads: int = 1,
    padded: bool = False,
    per_second: bool = False,
) -> Exported:
    """Write a file from float32 ``[batch, samples]`` in mV to probabilities ``[batch, classes]``.

    It takes any batch size, and any length from 5 s. It is read back and compared with the model
    before it is written.

    Args:
        model: A shipped model's name, a checkpoint's path, or a loaded model.
        out: The file. Its suffix chooses the format: ``.onnx``, ``.pt2``, or else TorchScript.
        fs: The sampling rate that the file takes, in Hz.
        format: ``torchscript``, ``pt2`` or ``onnx``, in place of the suffix's.
        seconds: The length of the signal that it is traced and first checked on.
        leads: With more than one, the file takes ``[batch, leads, samples]``.
        padded: The file also takes each row's length, as int64 ``[batch]``. A TorchScript file
            takes lengths and any number of leads without being asked.
        per_second: A .pt2 or ONNX file also gives ``[batch, seconds, outcomes]``. A TorchScript
            file has those in ``analyse`` without being asked.

    >>> afgpu.export("rr", "rr.pt", fs=250).classes
    ('normal', 'af')
    """
    if out is None or fs is None:
        raise UsageError("export needs out, the file to write, and fs, the rate that it takes")
    path, given = Path(out), unwrapped(model)
    check_output(path, "" if isinstance(given, Model) else given or "")
    form = _format_of(path, format)
    model = given if isinstance(given, Model) else load(given or "default")
    model.check_trained()
    is_traced = form != "torchscript"
    if (padded or per_second) and is_traced and not model.ignores_padding:
        raise UsageError(
            "a pipeline takes padded rows only as TorchScript, and gives each second only so"
        )
    if not model.has_anfis():
        raise UsageError(f"the {model.name} model is not an ANFIS, and only those are exported")
    if not (MIN_FS <= fs <= MAX_FS and 5 <= seconds <= 64):
        raise UsageError("the rate is 50 Hz to 20 kHz, and the length 5 to 64 s")
    if not (isinstance(leads, int) and 1 <= leads <= _MOST_LEADS):
        raise UsageError(f"a file takes 1 to {_MOST_LEADS} leads, not {leads!r}")
    model = deepcopy(model).cpu().eval().requires_grad_(False)
    facts = {"afgpu": __version__, "model": model.name, "sha256": model_hash(model), "unit": "mV"}
    interface = {"fs": fs, "samples": None, "classes": model.classes, "leads": leads}
    interface["outcomes"] = tuple(map(model.design.name_of, model.outcomes))
    about = {"afgpu.json": json.dumps({**facts, **interface})}
    examples, module = partial(_examples, fs, leads, padded), Traceable(model.at(fs), per_second)
    pipeline = module if is_traced else module.pipeline
    example = examples(seconds, [0, 1, 2])
    checks = [examples(seconds, [0, 1, 2] * 2), *(examples(other, [1]) for other in _CHECKED_S)]
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")  # TorchScript is deprecated, and users still want it
        file, loaded = _written(form, module, example, about)
        difference = max(_difference(loaded(*x), pipeline(*x)) for x in checks)
        is_faithful = difference <= TOLERANCE or difference <= _within_rounding(pipeline, checks)
        # SODS magnifies rounding on the line across a gap, so only a gross fault is looked for
        # there.
        faulty = _with_faults(checks[-1], fs)
        if (in_gaps := _difference(loaded(*faulty), pipeline(*faulty))) > _MOST_ROUNDING:
            difference, is_faithful = in_gaps, False
    if not is_faithful:
        raise AfgpuError(f"{path} was not written: it differs from the model by {difference:.2g}")
    with replacing(path) as unfinished:
        unfinished.write_bytes(file)
    return Exported(path, form, model.classes, difference)
