"""Checkpoints: one safetensors file, with the configuration as JSON in its metadata."""

import hashlib
import json
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialise
from torch import Tensor

from afgpu.errors import AfgpuError, ReadError, UsageError
from afgpu.findings.finding import added_findings
from afgpu.findings.registry import finding_class, source_of
from afgpu.io.atomic import replacing
from afgpu.models.designs import DESIGNS, EARLIER, FORMAT_1_DESIGNS, FORMAT_2_FINDINGS
from afgpu.models.devices import placed
from afgpu.models.model import Model

FORMAT_VERSION = 3  # the newest, which lists its findings
_OF_DAMAGE = SafetensorError, AttributeError, LookupError, TypeError, ValueError, RuntimeError


def shipped_path(name: str) -> Path:
    """A wheel has the checkpoints inside the package; a checkout has them beside it."""
    package = Path(__file__).parents[1]
    folder = package / "checkpoints"
    return (folder if folder.is_dir() else package.parent / "checkpoints") / f"{name}.safetensors"


def _configuration(model: Model) -> dict[str, Any]:
    # Only where they are set, so that no earlier model's hash changes.
    added = {"detector": model.design.detector, "flutter": model.design.flutter}
    return {name: value for name, value in added.items() if value} | {
        "model": model.design.kind,
        "features": getattr(model.features, "options", {}),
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
    metadata = {
        "format_version": model.format_version,
        "name": model.name,
        "configuration": _configuration(model),
        "classes": model.classes,
        "provenance": model.provenance,
        "sources": {type(one).name: source_of(type(one)) for one in added_findings(model)},
    }
    return serialise(_tensors(model), {key: json.dumps(value) for key, value in metadata.items()})


def save(model: Any, path: str | Path) -> None:
    """Write a model, or an :class:`AFModule`'s, as a checkpoint that :func:`load` reads.

    >>> afgpu.save(afgpu.load("rr"), "mine.safetensors")
    >>> afgpu.load("mine.safetensors").name
    'rr'
    """
    if not isinstance(own := getattr(model, "model", model), Model):
        raise UsageError(f"save takes an afgpu model and then a path, not a {type(model).__name__}")
    with replacing(Path(path)) as partial:
        partial.write_bytes(to_bytes(own))


def below(state: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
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
    designs = FORMAT_1_DESIGNS if version == 1 else DESIGNS
    design = designs[kind].with_classes(tuple(metadata["classes"]))
    design = replace(
        design, detector=configuration.get("detector"), flutter=configuration.get("flutter", False)
    )
    with torch.random.fork_rng([]):  # loading must not disturb the caller's random numbers
        for name, source in metadata.get("sources", {}).items():
            finding_class(name, source)
        features = design.features(**options)
        model = design.model(metadata.get("name", kind), design, features, configuration["inputs"])
    model.restore_head(configuration["head"], below(state, "head."))
    model.load_state_dict(state)
    model.provenance = metadata["provenance"]
    return model


def load(name: str | Path = "default", device: str | torch.device | None = "cpu") -> Model:
    """A shipped model by its name, or a checkpoint by its path, ready to score.

    It is an ``nn.Module`` from ``(batch, samples)`` in mV at ``model.fs`` Hz to probabilities
    ``(batch, classes)``. ``model.at(fs)`` takes another rate. Loading runs no code from the file.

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
    except AfgpuError as error:
        raise ReadError(f"{path}: {error}") from error
    except _OF_DAMAGE as error:
        raise ReadError(f"{path}: it is damaged, or is not an afgpu checkpoint") from error
    if name in DESIGNS:
        model.name = str(name)
    return placed(model, device).eval()


def from_bytes(checkpoint: bytes, device: str | torch.device | None = "cpu") -> Model:
    """The model that :func:`to_bytes` wrote, as it reaches another process."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model")).write_bytes(checkpoint)
        return load(path, device)


def load_earlier(
    name: str, device: str | torch.device | None = "cpu", release: str = "0.1"
) -> Model:
    """What ``default``, ``transparent`` or ``rr`` was in an earlier release, under that name."""
    return load(shipped_path(EARLIER[release][name]), device)


def release_of(model: Model) -> str:
    """The latest of the earlier releases in which its name meant this model."""
    return next(release for release, one in _earlier(model) if model_hash(one) == model_hash(model))


def _earlier(model: Model) -> Iterator[tuple[str, Model]]:
    releases = (release for release, names in EARLIER.items() if model.name in names)
    return ((one, load_earlier(model.name, model.columns.device, one)) for one in releases)


def with_hash(sha256: str, model: Model) -> Model | None:
    """This model, or what its name meant in an earlier release, whichever has the hash."""
    earlier = (one for _, one in _earlier(model))
    return next((one for one in chain([model], earlier) if model_hash(one) == sha256), None)
