"""Checkpoints: one safetensors file, with the configuration as JSON in its metadata."""

import base64
import hashlib
import json
import tempfile
from copy import copy, deepcopy
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialise
from torch import Tensor

from afgpu.checks import checked, described
from afgpu.datasets.simulate import simulate
from afgpu.errors import AfgpuError, ReadError, UsageError
from afgpu.findings.finding import name_of
from afgpu.findings.registry import register, registered_class, source_of
from afgpu.io.atomic import replacing
from afgpu.models.designs import DESIGNS, FORMAT_2_FINDINGS, stored_design
from afgpu.models.devices import Device, placed
from afgpu.models.model import Model, unwrapped

FORMAT_VERSION = 5
_OF_DAMAGE = SafetensorError, AttributeError, LookupError, TypeError, ValueError, RuntimeError


def shipped_path(name: str) -> Path:
    """Return a shipped checkpoint: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "checkpoints"
    return (folder if folder.is_dir() else package.parent / "checkpoints") / f"{name}.safetensors"


def _configuration(model: Model) -> dict[str, Any]:
    # Only where they are set, so that no earlier model's hash changes.
    added: dict[str, Any] = {"detector": model.design.detector, "flutter": model.design.flutter}
    added["names"] = model.design.names
    return {name: value for name, value in added.items() if value} | {
        "model": model.design.kind,
        "features": model.feature_options(),
        "inputs": [spec.name for spec in model.inputs],
        "head": model.head_options(),
    }


def _tensors(model: Model) -> dict[str, Tensor]:
    return {name: value.cpu().contiguous() for name, value in model.state_dict().items()}


def model_hash(model: Model) -> str:
    """SHA-256 of all that decides the model's results."""
    configuration = _configuration(model)
    if configuration["features"] == {"findings": FORMAT_2_FINDINGS.get(model.design.kind)}:
        configuration["features"] = {}  # as in the hashes that results folders of 0.2 hold
    text = json.dumps(configuration, sort_keys=True)
    return hashlib.sha256(text.encode() + serialise(_tensors(model))).hexdigest()


def to_bytes(model: Model) -> bytes:
    """Return the contents of a model's checkpoint file."""
    metadata = {
        "format_version": FORMAT_VERSION,
        "name": model.name,
        "configuration": _configuration(model),
        "classes": model.classes,
        "provenance": model.provenance,
        "sources": {name_of(kind): source_of(kind) for kind in model.needed_classes()},
        "fingerprints": base64.b64encode(model.fingerprints).decode(),
    }
    return serialise(_tensors(model), {key: json.dumps(value) for key, value in metadata.items()})


@torch.no_grad()
def _results(model: Model) -> Tensor:
    """Its inputs on a simulated ECG, and its probabilities if it has a head."""
    signal = torch.from_numpy(simulate(20.0, model.fs, [(10.0, 20.0)]).signal_mv)
    inputs = model.measure_rows(signal[None])
    return torch.cat([inputs, model.decide(inputs)], 1) if model.is_trained() else inputs


def verified_bytes(model: Model) -> bytes:
    """The checkpoint, once it has been read back and has given the model's own results."""
    own = deepcopy(model).cpu().eval()
    try:
        for kind in model.needed_classes():
            if kind.__module__.startswith("torch."):
                raise UsageError(f"torch's {kind.__name__} does not note its arguments")
            register(kind)  # an instance is as good as a registration of its class
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "model")).write_bytes(checkpoint := to_bytes(own))
            again = _read(path).eval()
        if not torch.allclose(_results(own), _results(again), rtol=1e-3, atol=1e-3):
            raise UsageError("made again from its arguments and weights, it gives other results")
    except _OF_DAMAGE as error:
        cause = " ".join(str(error).split())[:300]
        raise UsageError(
            f"the model cannot be saved, as load could not open it: {cause.rstrip('.')}. "
            "Only a model's weights may be changed. Layers of your own go in a Finding, or in a "
            "Pipeline whose features are a class that @afgpu.register decorates"
        ) from error
    return checkpoint


def tuned_name(name: str) -> str:
    """The name of a fine-tuned model, which is never a shipped one's."""
    return f"{name}-tuned" if name in DESIGNS else name


@checked()
def save(model: Any, path: str | Path) -> None:
    """Write a model, or an :class:`AFModule`'s, as a checkpoint that :func:`load` reads.

    A fine-tuned model takes the file's name, which results then give as their model.

    Raises:
        UsageError: If it is not trained, or :func:`load` would not give the same model.

    >>> afgpu.save(afgpu.load("rr"), "mine.safetensors")
    >>> afgpu.load("mine.safetensors").name
    'rr'
    """
    if not isinstance(own := unwrapped(model), Model):
        raise UsageError(f"save takes an afgpu model and then a path; not {described(model)}")
    own.check_trained()
    if own.provenance.get("fine_tuned"):
        own = copy(own)
        own.name = tuned_name(Path(path).stem)
    checkpoint = verified_bytes(own)
    with replacing(Path(path)) as partial:
        partial.write_bytes(checkpoint)


def below(state: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """Return the entries of a state dict that have a prefix, without it."""
    return {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}


def _read(path: Path) -> Model:
    with safe_open(path, "pt") as file:
        metadata = {key: json.loads(value) for key, value in (file.metadata() or {}).items()}
        if (version := metadata["format_version"]) > FORMAT_VERSION:
            raise ReadError("its format is newer than this afgpu reads; upgrade afgpu")
        # Copies, or the file would stay mapped, and Windows would not let it be replaced.
        state = {key: file.get_tensor(key).clone() for key in list(file.keys())}
    configuration = metadata["configuration"]
    kind, options = configuration["model"], configuration["features"]
    if version == 2:
        options = {"findings": FORMAT_2_FINDINGS[kind]}
    design = stored_design(configuration, "findings" in options)
    with torch.random.fork_rng([]):  # loading must not disturb the caller's random numbers
        for name, source in metadata.get("sources", {}).items():
            registered_class(name, source, "module" if "recipe" in options else "finding")
        name, classes = metadata.get("name", kind), tuple(metadata["classes"])
        model = design.model.restored(name, design, classes, options, configuration["inputs"])
    if head := below(state, "head."):
        model.restore_head(configuration["head"], head)
    model.load_state_dict(state)
    model.provenance = metadata["provenance"]
    model.fingerprints = base64.b64decode(metadata.get("fingerprints", ""))
    return model


@checked()
def load(name: str | Path = "default", device: Device = "cpu") -> Model:
    """A shipped model by its name, or a checkpoint by its path, ready to score.

    ``model.at(fs)`` is the ``nn.Module`` that takes millivolts at a sampling rate, and gives
    probabilities; its ``analyse`` gives an :class:`Analysis`. Loading runs no code from the file.

    Raises:
        ReadError: If the file is damaged or of a newer format, or needs an unregistered finding.
        UsageError: If there is no such model or device.

    >>> model = afgpu.load()
    >>> model.classes, model.at(250)(torch.zeros(2, 7500)).shape
    (('normal', 'af', 'other', 'noisy'), torch.Size([2, 4]))
    """
    path = shipped_path(str(name)) if name in DESIGNS else Path(name)
    if not path.is_file():
        raise UsageError(f"no model {str(name)!r}: give a file, or one of {', '.join(DESIGNS)}")
    try:
        model = _read(path)
        model.check_trained()
    except AfgpuError as error:
        raise ReadError(f"{path}: {error}") from error
    except _OF_DAMAGE as error:
        raise ReadError(f"{path}: it is damaged, or is not an afgpu checkpoint") from error
    if name in DESIGNS:
        model.name = str(name)
    return placed(model, device).eval()


def from_bytes(checkpoint: bytes, device: Device = "cpu") -> Model:
    """The model that :func:`to_bytes` wrote, as it reaches another process."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model")).write_bytes(checkpoint)
        return load(path, device)
