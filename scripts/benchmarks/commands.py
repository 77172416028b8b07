"""docs/benchmarks.md's figures: python -m scripts.benchmarks.commands [--device cuda] [PART...]

Run it on an idle machine. Each time is a median, and peers take turns within one run.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

import afgpu
from scripts import datasets
from scripts.arguments import parser_for, run_parts
from scripts.benchmarks import layers, stages, whole_job
from scripts.benchmarks.archives import excerpts, linked_copies, write_archive, write_holter
from scripts.benchmarks.processes import AFGPU, peak_megabytes, seconds_of
from scripts.markdown import print_table

PEER = [sys.executable, str(Path(__file__).with_name("peer.py"))]
CORES = len(os.sched_getaffinity(0))
parser = parser_for(__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--repeats", type=int, default=5)
parser.add_argument("--chart", type=Path, help="draw the speed-ups of the parts that ran")
parser.add_argument("--earlier", type=Path, help="a checkout of 0.3.0, to take turns with")
options = parser.parse_known_args()[0]
speed_ups: dict[str, float] = {}


Command = list[str | Path]
scratch = tempfile.TemporaryDirectory()


def score(path: Path) -> Command:
    return [*AFGPU, "score", path, "--out", scratch.name, "--overwrite", "--device", options.device]


def costs(commands: dict[str, Command], repeats: int = 0) -> dict[str, tuple[float, float]]:
    """The seconds and the peak megabytes of each."""
    sizes = [peak_megabytes(command) for command in commands.values()]
    rounds = [list(map(seconds_of, commands.values())) for _ in range(repeats or options.repeats)]
    return dict(zip(commands, zip(np.median(rounds, 0), sizes, strict=True), strict=True))


def medians(
    jobs: dict[str, Callable[[], tuple[float, float]]], repeats: int = 0
) -> dict[str, np.ndarray]:
    rounds = [[job() for job in jobs.values()] for _ in range(repeats or options.repeats)]
    return dict(zip(jobs, np.median(rounds, 0), strict=True))


def race(title: str, folder: Path, hours: float, peers: dict[str, tuple[str, int]]) -> None:
    theirs: dict[str, Command] = {
        name: [*PEER, peer, folder, str(count)] for name, (peer, count) in peers.items()
    }
    if options.earlier:
        theirs["afgpu 0.3.0"] = ["env", "-C", options.earlier, *score(folder.resolve())]
    found = costs({"afgpu score": score(folder), **theirs})
    ours = found["afgpu score"][0]
    speed_ups.update({f"{title}: {name}": found[name][0] / ours for name in peers})
    rows = (
        [name, f"{s:.1f}", f"{hours / s:.1f}", f"{mb:.0f}", f"{s / ours:.2f}"]
        for name, (s, mb) in found.items()
    )
    print_table(
        [f"{hours:.0f} h", "Seconds", "ECG hours a second", "Peak MB", "Time over afgpu's"], rows
    )


PEERS = {
    "NeuroKit2": ("neurokit2", 1),
    f"NeuroKit2, {CORES} processes": ("neurokit2", CORES),
    "sleepecg": ("sleepecg", 1),
}


def holter() -> None:
    with tempfile.TemporaryDirectory() as folder:
        race("100 h at 128 Hz", write_archive(Path(folder), 4, 25), 100, PEERS)


def thousand() -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = write_archive(Path(folder), 40, 25)
        race("1,000 h at 128 Hz", archive, 1000, {"sleepecg": PEERS["sleepecg"]})


def mitdb() -> None:
    headers, copies = sorted(datasets.folder("mitdb").glob("*.hea")), 200
    with tempfile.TemporaryDirectory() as folder:
        linked_copies(Path(folder), headers, copies)
        race("100 h at 360 Hz", Path(folder), copies * 650_000 / 360 / 3600, PEERS)


def _cinc_hours() -> float:
    return sum(afgpu.read(item.path).duration_s for item in datasets.labelled("cinc2017")) / 3600


def cinc() -> None:
    race("cinc2017", datasets.folder("cinc2017"), _cinc_hours(), {"NeuroKit2": PEERS["NeuroKit2"]})


def leads() -> None:
    headers = sorted(datasets.folder("chapman").glob("*.hea"))
    with tempfile.TemporaryDirectory() as folder:
        archive = linked_copies(Path(folder), headers, 10_000)
        commands = {"All leads": score(archive), "`--lead II`": [*score(archive), "--lead", "II"]}
        found = medians(
            {name: partial(timed, partial(seconds_of, c)) for name, c in commands.items()}
        )
    one = found["`--lead II`"][0]
    rows = ([name, f"{s:.1f}", f"{s / one:.2f}"] for name, (s, _) in found.items())
    print_table(["10,000 twelve-lead ECGs", "Seconds", "Time over one lead's"], rows)


def beats() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, out = write_archive(Path(name), 4, 25), Path(scratch.name, "beats")
        features = [*AFGPU, "features", folder, "--set", "beats", "--device", options.device]
        commands = {"afgpu score": score(folder)}
        commands |= {f"to `.{s}`": [*features, "--out", f"{out}.{s}"] for s in ("parquet", "csv")}
        _print_ratios("", {key: partial(seconds_of, one) for key, one in commands.items()}, 100)
        scored = partial(afgpu.score, folder / "r0.hea", device=options.device)
        jobs: dict[str, Callable[[], object]] = {
            "afgpu.score_files": partial(
                afgpu.score_files, folder / "r0.hea", device=options.device, workers=1
            ),
            "afgpu.score, and `findings`": lambda: scored().findings,  # type: ignore[union-attr]
        }
        _print_ratios("", jobs, 25)


def scale() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for days in (1, 10):
            write_holter(folder / f"days{days}", excerpts(), 24 * days)
        found = costs({f"One recording of {d} d": score(folder / f"days{d}") for d in (1, 10)})
        write_archive(folder / "many", 100_000, 30 / 3600)
        found |= costs({"100,000 recordings of 30 s": score(folder / "many")}, 1)
    found |= costs({"afgpu --help": [*AFGPU, "--help"]}, 9)
    print_table(
        ["", "Seconds", "Peak MB"],
        ([name, f"{s:.2f}", f"{mb:.0f}"] for name, (s, mb) in found.items()),
    )


def timed(job: Callable[[], object]) -> tuple[float, float]:
    """Seconds, and what the job returns if that is a number."""
    start, value = time.perf_counter(), job()
    if options.device != "cpu":
        torch.cuda.synchronize()
    return time.perf_counter() - start, value if isinstance(value, float) else 0.0


def dsp() -> None:
    jobs, difference = layers.dsp_jobs(excerpts(), options.device)
    found = medians({name: partial(timed, job) for name, job in jobs.items()}, 3 * options.repeats)
    ours = found["afgpu"][0]
    speed_ups.update(
        {f"Filter, SODS, DWT: {name}": found[name][0] / ours for name in list(found)[1:]}
    )
    print_table(
        ["", "Seconds", "Time over afgpu's"],
        ([name, s, f"{s / ours:.2f}"] for name, (s, _) in found.items()),
    )
    print(difference, end="\n\n")


def anfis() -> None:
    found = medians(
        {name: partial(timed, job) for name, job in layers.anfis_jobs(options.device).items()}
    )
    ours, *peers = (seconds for seconds, _ in found.values())
    speed_ups["Hybrid epoch: the faster toolbox"] = min(peers) / ours
    rows = (
        [name, f"{s:.2f}", f"{error:.5f}", f"{s / ours:.2f}"] for name, (s, error) in found.items()
    )
    print_table(["", "Seconds", "Test RMSE", "Time over afgpu's"], rows)


def _print_ratios(title: str, jobs: dict[str, Callable[[], object]], hours: float) -> None:
    next(iter(jobs.values()))()  # kernels are built in a first run
    found = medians({name: partial(timed, job) for name, job in jobs.items()})
    first, *others = found
    ratios = {name: seconds / found[first][0] for name, (seconds, _) in found.items()}
    speed_ups.update(
        {f"{title}: {name.replace('`', '')}": ratios[name] for name in others if title}
    )
    rows = ([name, f"{s / hours:.3f}", f"{ratios[name]:.2f}"] for name, (s, _) in found.items())
    print_table(["", "Seconds an ECG hour", f"Time over {first}'s"], rows)


def job() -> None:
    _print_ratios("The whole job", *whole_job.peer_jobs(options.device))


def onnx() -> None:
    _print_ratios("", whole_job.onnx_jobs(), 1)


def exports() -> None:
    """Once each, with the start of Python. Writing includes reading the file back to check it."""
    loads = {
        "pt": "import torch; torch.jit.load(sys.argv[1])",
        "pt2": "import torch; torch.export.load(sys.argv[1]).module()",
        "onnx": "import onnxruntime; onnxruntime.InferenceSession(sys.argv[1])",
    }
    rows = []
    for suffix, code in loads.items():
        path = Path(scratch.name, f"af.{suffix}")
        writing = seconds_of([*AFGPU, "export", "--fs", "250", "--out", path])
        loading = seconds_of([sys.executable, "-c", f"import sys; {code}", path])
        rows.append([f"`.{suffix}`", f"{writing:.0f}", f"{loading:.1f}"])
    print_table(["", "Seconds to write", "Seconds to load"], rows)


def profile() -> None:
    """The whole command in one process, whose stages add up to it."""
    with tempfile.TemporaryDirectory() as name:
        headers = sorted(datasets.folder("mitdb").glob("*.hea"))
        archives = {
            "100 h at 360 Hz": (linked_copies(Path(name, "360"), headers, 200), 100.3),
            "100 h at 128 Hz": (write_archive(Path(name, "128"), 4, 25), 100.0),
            "cinc2017": (datasets.folder("cinc2017"), _cinc_hours()),
        }
        command = [sys.executable, "-m", stages.__name__]
        runs = [
            [
                json.loads(subprocess.check_output([*command, folder], stderr=subprocess.DEVNULL))
                for _ in range(options.repeats)
            ]
            for folder, _ in archives.values()
        ]
    medians = [sorted(own, key=lambda run: sum(run.values()))[len(own) // 2] for own in runs]
    on_host = [*stages.ON_THE_HOST, stages.REST]
    names = [*stages.IN_THE_MODULE, *on_host, stages.IMPORTS]
    rows = [[name, *(f"{run.get(name, 0):.2f}" for run in medians)] for name in names]
    rows.append(["**The whole command**", *(f"{sum(run.values()):.2f}" for run in medians)])
    shares, feeds = [], []
    for run, (_, hours) in zip(medians, archives.values(), strict=True):
        host_s = sum(run[name] for name in on_host)
        shares.append(f"{host_s / (sum(run.values()) - run[stages.IMPORTS]):.0%}")
        # A long recording is decoded by the process that reads it, even beside a GPU.
        joining = ["choosing leads", "decoding, events and sums"] if "choosing leads" in run else []
        feeds.append(f"{hours / (host_s + sum(run[name] for name in joining)):.0f}")
    rows += [
        ["The host's share, without imports", *shares],
        ["ECG hours a second that one reader can feed a GPU", *feeds],
    ]
    print_table(["Seconds", *archives], rows)


def draw(path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((8.5, 0.8 + 0.32 * len(speed_ups)), layout="constrained")
    axes = figure.add_subplot()
    # From a speed of 1, so that no label lies across that line.
    gains = np.array(list(speed_ups.values()))
    bars = axes.barh(list(speed_ups), gains - 1, left=1)
    axes.bar_label(
        bars, [f"{gain:.3g}×" if gain >= 10 else f"{gain:.1f}×" for gain in gains], padding=3
    )
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlim=(min(gains.min(), 1) / 2.2, 2.2 * gains.max()))
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.set(xlabel=f"afgpu's speed over the peer's ({options.device}, {CORES} cores)")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    commands = [holter, thousand, mitdb, cinc, leads, beats, scale, exports]
    run_parts([*commands, dsp, anfis, job, onnx, profile], parser)
    if options.chart:
        draw(options.chart)
