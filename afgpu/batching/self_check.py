"""Whether each device gives the CPU's answers on simulated ECG, and how fast."""

import time
import warnings
from collections.abc import Iterator
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import torch

from afgpu.analysis.blocks import Pending
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Result
from afgpu.batching.analyser import Analyser
from afgpu.batching.workers import analyse_all
from afgpu.datasets.simulate import simulate
from afgpu.errors import DeviceError, first_line
from afgpu.io.given import recording_of
from afgpu.io.recording import AnyRecording
from afgpu.models.checkpoint import model_hash
from afgpu.models.devices import fault_of, is_present

_FS, _AF_S = 250.0, ((120.0, 300.0), (420.0, 500.0))
_TIMED_HOURS = {"cpu": 24, "cuda": 400, "mps": 48}
_MOST_GPUS = 64
MOST_P_AF, MOST_EDGE_S = 0.02, 2.0  # by which a device may differ
_passed: set[str] = set()  # the models that an untried device has run aright


class DeviceCheck(NamedTuple):
    """The differences are from the CPU's answers; the CPU's are from the simulation's labels."""

    device: str
    name: str
    agrees: bool
    p_af_difference: float
    hours_a_second: float


def devices() -> dict[str, str]:
    """Return each device that is present, with why it cannot be used, or with nothing."""
    gpus = (torch.device("cuda", at) for at in range(_MOST_GPUS))
    present = filter(is_present, [torch.device("cpu"), *gpus, torch.device("mps")])
    return {str(device): fault_of(device) for device in present}


def _name(device: str) -> str:
    if device.startswith("cuda"):
        return torch.cuda.get_device_name(device)
    return "untried" if device.startswith("mps") else f"{torch.get_num_threads()} threads"


def results_agree(ours: Result, theirs: Result) -> bool:
    """Return whether two devices gave one label, and episodes and ``p_af`` within rounding."""
    if ours.label != theirs.label or len(ours.episodes) != len(theirs.episodes):
        return False
    edges_s = np.abs(ours.af_spans - theirs.af_spans).max(initial=0)
    return abs(ours.p_af - theirs.p_af) <= MOST_P_AF and edges_s <= MOST_EDGE_S


def _duration(analyser: Analyser, samples: np.ndarray) -> Pending[float]:
    return (yield from analyser.analyse(recording_of(samples, _FS))).duration_s


def _hours_a_second(analyser: Analyser, hour: np.ndarray) -> float:
    """As ``afgpu score`` runs, but with no file to read."""
    hours = [hour] * _TIMED_HOURS[analyser.runner.device.type]
    start = time.perf_counter()
    seconds = sum(map(sum, analyse_all(analyser, hours, _duration)))
    return seconds / 3600 / (time.perf_counter() - start)


def _simulated() -> list[AnyRecording]:
    """A long recording with AF; then short ones, without and with it in turn."""
    long = simulate(600, _FS, _AF_S).signal_mv
    short = [
        simulate(30, _FS, [(0, 30)] if seed % 2 else [], seed=seed).signal_mv for seed in range(8)
    ]
    return [recording_of(x, _FS) for x in (long, *short)]


def _answers(analyser: Analyser) -> list[Result]:
    """What an untried device lacks may be any kind of error."""
    try:
        return analyser.score(_simulated())
    except (RuntimeError, TypeError) as error:
        cause = first_line(error)
        raise DeviceError(
            f"the {analyser.model.name} model fails on {analyser.runner.device}: {cause}. "
            "Use --device cpu"
        ) from error


def check_untried(analyser: Analyser) -> None:
    """Apple's GPUs are untried, so a model must first give the CPU's answers there."""
    device, key = analyser.runner.device, model_hash(analyser.model)
    if key in _passed:
        return
    on_cpu = Analyser(analyser.options, deepcopy(analyser.model).cpu())
    if not all(map(results_agree, _answers(analyser), _answers(on_cpu))):
        raise DeviceError(f"{device} does not give the CPU's answers; use --device cpu")
    _passed.add(key)
    warnings.warn(f"{device} is untried; it has just passed afgpu check's test", stacklevel=4)


def check_devices(model: str | None, names: list[str]) -> Iterator[DeviceCheck]:
    """The CPU first, and then each of the other ``names``."""
    hour, expected = np.tile(simulate(600, _FS, _AF_S).signal_mv, 6), list[Result]()
    for device in dict.fromkeys(["cpu", *names]):
        analyser = Analyser(ScoreOptions(model, device=device))
        found = _answers(analyser)
        expected = expected or found
        agrees = all(map(results_agree, found, expected))
        if device == "cpu" and not model:
            agrees = [one.label == "af" for one in found] == [True, *[False, True] * 4]
        difference = max(abs(a.p_af - b.p_af) for a, b in zip(found, expected, strict=True))
        speed = _hours_a_second(analyser, hour)
        yield DeviceCheck(device, _name(device), agrees, difference, speed)
