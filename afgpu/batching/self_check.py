"""Whether each device gives the CPU's answers on simulated ECG, and how fast."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.recording import Analysis
from afgpu.analysis.result import Result
from afgpu.batching.analyser import Analyser
from afgpu.batching.workers import analyse_all
from afgpu.datasets.simulate import simulate
from afgpu.io.given import recording_of
from afgpu.models.devices import fault_of, is_present

_FS, _AF_S = 250.0, ((120.0, 300.0), (420.0, 500.0))
_TIMED_HOURS = {"cpu": 24, "cuda": 400, "mps": 48}
_MOST_GPUS = 64
_MOST_P_AF, _MOST_EDGE_S = 0.02, 2.0  # by which a device may differ


class DeviceCheck(NamedTuple):
    """The differences are from the CPU's answers; the CPU's are from the simulation's labels."""

    device: str
    name: str
    agrees: bool
    p_af_difference: float
    hours_a_second: float


def devices() -> dict[str, str]:
    """Those that are present, each with why it cannot be used, or with nothing."""
    gpus = (torch.device("cuda", at) for at in range(_MOST_GPUS))
    present = filter(is_present, [torch.device("cpu"), *gpus, torch.device("mps")])
    return {str(device): fault_of(device) for device in present}


def _name(device: str) -> str:
    if device.startswith("cuda"):
        return torch.cuda.get_device_name(device)
    return "untried" if device.startswith("mps") else f"{torch.get_num_threads()} threads"


def _agree(ours: Result, theirs: Result) -> bool:
    if ours.label != theirs.label or len(ours.episodes) != len(theirs.episodes):
        return False
    edges_s = np.abs(ours.af_spans - theirs.af_spans).max(initial=0)
    return abs(ours.p_af - theirs.p_af) <= _MOST_P_AF and edges_s <= _MOST_EDGE_S


def _duration(analyser: Analyser, samples: np.ndarray) -> Analysis[float]:
    return (yield from analyser.analyse(recording_of(samples, _FS))).duration_s


def _hours_a_second(analyser: Analyser, hour: np.ndarray) -> float:
    """As ``afgpu score`` runs, but with no file to read."""
    hours = [hour] * _TIMED_HOURS[analyser.runner.device.type]
    start = time.perf_counter()
    seconds = sum(map(sum, analyse_all(analyser, hours, _duration)))
    return seconds / 3600 / (time.perf_counter() - start)


def check_devices(model: str | None, names: list[str]) -> Iterator[DeviceCheck]:
    """The CPU first, and then each of the other ``names``."""
    long = simulate(600, _FS, _AF_S).signal_mv
    short = [simulate(30, _FS, [(0, 30)] * (seed % 2), seed=seed).signal_mv for seed in range(8)]
    recordings, expected = [recording_of(x, _FS) for x in (long, *short)], list[Result]()
    for device in dict.fromkeys(["cpu", *names]):
        analyser = Analyser(ScoreOptions(model, device=device))
        found = analyser.score(recordings)
        expected = expected or found
        agrees = all(map(_agree, found, expected))
        if device == "cpu" and not model:
            agrees = [one.label == "af" for one in found] == [True, *[False, True] * 4]
        difference = max(abs(a.p_af - b.p_af) for a, b in zip(found, expected, strict=True))
        speed = _hours_a_second(analyser, np.tile(long, 6))
        yield DeviceCheck(device, _name(device), agrees, difference, speed)
