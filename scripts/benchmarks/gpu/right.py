"""Whether the device gives the CPU's answers."""

import subprocess
import sys
import warnings
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np
import torch

import afgpu
from afgpu.analysis.result import Result
from afgpu.batching.self_check import MOST_EDGE_S, MOST_P_AF, results_agree
from afgpu.evaluation.beats import matches
from scripts.benchmarks.gpu.setting import ROOT, Figures, Setting, core_count

_LEAST_BEATS_ALIKE, _LEAST_SALIENCY_COSINE = 0.999, 0.99
_CUT_S, _CUT_EVERY_S = 10, 180
_score: Any = afgpu.score  # which returns one result or a list, by what it is given


def cuda_tests(setting: Setting) -> Figures:
    """Run the tests that are marked ``cuda``. Only their files are imported."""
    files = (ROOT / "tests").glob(setting.sizes.tests)
    marked = sorted(str(file) for file in files if "mark.cuda" in file.read_text("utf-8"))
    report, workers = setting.scratch / "tests.xml", min(core_count() // 4, 4)
    options = ["-m", "cuda", f"-n{workers}", "-p", "no:cacheprovider", f"--junitxml={report}"]
    command = [sys.executable, "-m", "pytest", *options, *marked]
    ran = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if ran.returncode:
        yield "output", (ran.stdout + ran.stderr).splitlines()
    (suite,) = ElementTree.parse(report).getroot()
    counts = {name: int(suite.attrib[name]) for name in ("tests", "failures", "errors", "skipped")}
    yield from counts.items()
    yield "device", "real" if torch.cuda.is_available() else "simulated"
    yield "passed", ran.returncode == 0


def _long_recordings(setting: Setting) -> list[afgpu.Recording]:
    folder = setting.archive(len(setting.sources), setting.sizes.compared_hours)
    return [afgpu.read(header) for header in sorted(folder.glob("*.hea"))]


def _cuts(recording: afgpu.Recording) -> list[np.ndarray]:
    size, hop = round(_CUT_S * recording.fs), round(_CUT_EVERY_S * recording.fs)
    x = recording.signal
    cuts = (x[at : at + size] for at in range(0, len(x) - size, hop))
    return [cut for cut in cuts if np.isfinite(cut).all()]


def comparison(ours: Sequence[Result], cpus: Sequence[Result]) -> Figures:
    """Compare labels, beats with their types, and episodes."""
    pairs, alike, beats = list(zip(ours, cpus, strict=True)), 0, 0
    for one, other in pairs:
        at, other_at = matches(one.beats, other.beats)
        alike += int((one.beat_types[at] == other.beat_types[other_at]).sum())
        beats += max(len(one.beats), len(other.beats))
    differing = [at for at, pair in enumerate(pairs) if not results_agree(*pair)]
    yield "recordings", len(pairs)
    yield "labels that differ", sum(one.label != other.label for one, other in pairs)
    yield "beats", beats
    yield "beats that differ", beats - alike
    yield "episodes", sum(len(one.episodes) for one in ours)
    yield "episodes on the CPU", sum(len(one.episodes) for one in cpus)
    yield "p_af differs by", float(max(abs(one.p_af - other.p_af) for one, other in pairs))
    yield "differing", [[repr(one) for one in pairs[at]] for at in differing]
    yield "passed", not differing and alike >= _LEAST_BEATS_ALIKE * beats > 0


def scoring(setting: Setting) -> Figures:
    """Score long recordings and 10 s cuts together on the device, and one by one on the CPU."""
    long = _long_recordings(setting)
    cuts, fs = [cut for recording in long for cut in _cuts(recording)], long[0].fs
    ours = _score(long, device=setting.device) + _score(cuts, fs, device=setting.device)
    cpus = [_score(one, device="cpu") for one in long]
    yield from comparison(ours, cpus + [_score(cut, fs, device="cpu") for cut in cuts])


def explaining(setting: Setting) -> Figures:
    """Explain a window and a beat of each recording. The rules' shares must also add up."""
    pairs = [
        [afgpu.explain(recording, device=device, **place) for device in (setting.device, "cpu")]
        for recording in _long_recordings(setting)
        for place in list[dict[str, Any]]([{"start_s": 150}, {"beat_s": 170}])
    ]
    p_af = max(abs(a.probabilities["af"] - b.probabilities["af"]) for a, b in pairs)
    saliencies = ([torch.from_numpy(one.saliency).double() for one in pair] for pair in pairs)
    cosine = min(float(a @ b / (a.norm() * b.norm())) for a, b in saliencies)
    add_up = all(
        np.allclose(sum(rule.contribution for rule in ours.rules), ours.outputs, atol=1e-3)
        for ours, _ in pairs
    )
    yield "explanations", len(pairs)
    yield "p_af differs by", p_af
    yield "least cosine of saliency", cosine
    yield "passed", add_up and p_af <= MOST_P_AF and cosine >= _LEAST_SALIENCY_COSINE


@torch.no_grad()
def torchscript(setting: Setting) -> Figures:
    """Export on the CPU, and load onto the device. TorchScript fuses kernels after a first call."""
    recordings, path = _long_recordings(setting), setting.scratch / "model.pt"
    results = [_score(one.signal, one.fs, device="cpu") for one in recordings]
    spans, recording = max(
        zip((one.af_spans for one in results), recordings, strict=True), key=lambda p: len(p[0])
    )
    afgpu.export("default", path, recording.fs)
    with warnings.catch_warnings(action="ignore"):  # that TorchScript is deprecated
        exported = torch.jit.load(path, setting.device)
    rows, whole = torch.from_numpy(np.stack(_cuts(recording))), torch.from_numpy(recording.signal)
    with torch.jit.optimized_execution(setting.sizes.compiles):
        found = torch.stack([exported(rows.to(setting.device)).cpu() for _ in range(3)])
        difference = float((found - afgpu.load().at(recording.fs)(rows)).abs().max())
        yield "probabilities differ by", difference
        calls = [exported.episodes(whole.to(setting.device))[:, :2].cpu() for _ in range(3)]
    yield "episodes", len(calls[-1])
    yield "episodes on the CPU", len(spans)
    alike = all(len(one) == len(spans) and np.allclose(one, spans, 0, MOST_EDGE_S) for one in calls)
    yield "passed", alike and difference <= MOST_P_AF
