"""Checkpoints: one safetensors file, with the configuration as JSON in its metadata."""

import hashlib
import json
import tempfile
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialise
from torch import Tensor, nn

from afgpu.anfis import ANFIS
from afgpu.errors import ReadError, UsageError
from afgpu.io.atomic import replacing
from afgpu.models.designs import DESIGNS, Design, stored_design
from afgpu.models.heads import Forest, Rounded, Threshold
from afgpu.models.model import Model

FORMAT_VERSION = 2  # the newest; a model is written in the oldest format that holds it


def shipped_path(name: str) -> Path:
    """A wheel has the checkpoints inside the package; a checkout has them beside it."""
    package = Path(__file__).parents[1]
    folder = package / "checkpoints"
    return (folder if folder.is_dir() else package.parent / "checkpoints") / f"{name}.safetensors"


def choose_device(device: str | torch.device | None) -> torch.device:
    """The device named, or CUDA where there is one."""
    try:
        chosen = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    except RuntimeError as error:
        raise UsageError(f"no device {device!r}; choose cpu, cuda or cuda:N") from error
    if chosen.type not in ("cpu", "cuda"):
        raise UsageError(f"the device {device!r} is not supported; choose cpu, cuda or cuda:N")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise UsageError(f"this machine has no {chosen}; use --device cpu")
    return chosen


def choose_devices(device: str | None, count: int) -> list[torch.device]:
    """``count`` GPUs from the one named on, or the CPU that many times."""
    first = choose_device(device)
    if first.type == "cpu":
        return [first] * count
    numbers = range(first.index or 0, (first.index or 0) + count)
    if numbers.stop > torch.cuda.device_count():
        raise UsageError(
            f"--devices {count} from cuda:{numbers.start} needs {numbers.stop} GPUs, "
            f"and this machine has {torch.cuda.device_count()}"
        )
    return [torch.device("cuda", number) for number in numbers]


def _configuration(model: Model) -> dict[str, Any]:
    head = model.anfis().options() if model.has_anfis() else {}
    if isinstance(model.head, Forest):
        head = {"depth": model.head.depth}
    return {
        "model": model.design.kind,
        "features": getattr(model.features, "options", {}),
        "inputs": [spec.name for spec in model.inputs],
        "head": head,
    }


def _tensors(model: Model) -> dict[str, Tensor]:
    return {name: value.cpu().contiguous() for name, value in model.state_dict().items()}


def model_hash(model: Model) -> str:
    """SHA-256 of all that decides the model's results."""
    configuration = json.dumps(_configuration(model), sort_keys=True).encode()
    return hashlib.sha256(configuration + serialise(_tensors(model))).hexdigest()


def to_bytes(model: Model) -> bytes:
    metadata = {
        "format_version": model.design.format_version,
        "name": model.name,
        "configuration": _configuration(model),
        "classes": model.classes,
        "provenance": model.provenance,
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


def _below(state: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {
        key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)
    }


def _restore_head(design: Design, options: dict[str, Any], state: dict[str, Tensor]) -> nn.Module:
    if design.head == "anfis":
        return ANFIS.restore(options, state)
    if design.head == "rounded":
        return Rounded(ANFIS.restore(options, _below(state, "anfis.")), len(design.classes))
    return Forest(options["depth"], state) if design.head == "forest" else Threshold(**state)


def _read(path: Path) -> Model:
    with safe_open(path, "pt") as file:
        metadata = {key: json.loads(value) for key, value in (file.metadata() or {}).items()}
        if metadata["format_version"] > FORMAT_VERSION:
            raise ReadError(f"{path}: its format is newer than this afgpu reads; upgrade afgpu")
        # Copies, or the file would stay mapped, and Windows would not let it be replaced.
        state = {key: file.get_tensor(key).clone() for key in list(file.keys())}
    configuration = metadata["configuration"]
    design = stored_design(configuration["model"], metadata["format_version"])
    design = design.with_classes(tuple(metadata["classes"]))
    with torch.random.fork_rng([]):  # loading must not disturb the caller's random numbers
        features = design.features(**configuration["features"])
    head = _restore_head(design, configuration["head"], _below(state, "head."))
    model = Model(
        metadata.get("name", design.kind), features, head, configuration["inputs"], design
    )
    model.load_state_dict(state)
    model.provenance = metadata["provenance"]
    return model


def load(name: str | Path = "default", device: str | torch.device | None = "cpu") -> Model:
    """A shipped model by its name, or a checkpoint by its path, ready to score.

    It is an ``nn.Module`` from ``(batch, samples)`` in mV at ``model.fs`` Hz to probabilities
    ``(batch, classes)``. ``model.at(fs)`` takes another rate. Loading runs no code from the file.

    Raises:
        ReadError: If the file is damaged, or of a newer format.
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
    except ReadError:
        raise
    except (SafetensorError, LookupError, TypeError, ValueError, RuntimeError) as error:
        raise ReadError(f"{path}: it is damaged, or is not an afgpu checkpoint") from error
    if name in DESIGNS:
        model.name = str(name)
    return model.to(choose_device(device)).eval()


def from_bytes(checkpoint: bytes, device: str | torch.device | None = "cpu") -> Model:
    """The model that :func:`to_bytes` wrote, as it reaches another process."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model")).write_bytes(checkpoint)
        return load(path, device)


def load_windowed(name: str, device: str | torch.device | None = "cpu") -> Model:
    """What ``default``, ``transparent`` or ``rr`` was in release 0.1, under that name."""
    return load(shipped_path("encoder" if name == "default" else f"0.1/{name}"), device)
