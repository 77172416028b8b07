"""Training's memory, and its work on the host: python -m scripts.benchmarks.training [PART...]"""

import sys
import tempfile
import time
from pathlib import Path

import torch

import afgpu
from afgpu.batching.process import keep_freed_memory
from afgpu.training.data.augment import Augmenter
from afgpu.training.data.corpus import load_leads
from afgpu.training.data.signals import noise_tracks
from afgpu.training.data.strips import StripBatches
from afgpu.training.finding_learners import FindingLearner
from afgpu.training.options import TrainOptions
from afgpu.training.stages import FINDING_CYCLE
from scripts import datasets
from scripts.benchmarks.processes import AFGPU, peak_megabytes
from scripts.markdown import print_table, run_parts

_COPIES, _STEPS = (1, 10), 60


def memory() -> None:
    """One epoch of fine-tuning on copies of mitdb, each of which counts as other patients."""
    source, rows, least = datasets.folder("mitdb"), [], None
    hours = sum(afgpu.read(header).duration_s for header in source.glob("*.hea")) / 3600
    for copies in _COPIES:
        with tempfile.TemporaryDirectory() as name:
            for copy in range(copies):
                (own := Path(name, "data", str(copy))).mkdir(parents=True)
                for file in source.iterdir():
                    (own / file.name).symlink_to(file.resolve())
            options = "--init", "default", "--epochs", "1", "--out", Path(name, "m.safetensors")
            peak = peak_megabytes([*AFGPU, "train", Path(name, "data"), *options])
        least = least or peak
        rows.append([f"{copies * hours:.0f}", f"{peak:.0f}", f"{peak / least:.2f}"])
    print_table(["ECG hours", "Peak MB", "Times the first"], rows)


def host() -> None:
    """On one core. All but the gathering of a batch is tensor work on the training device."""
    keep_freed_memory()
    torch.set_num_threads(1)
    options, items = TrainOptions(), datasets.fold("cinc2017", "validation")
    leads = load_leads(items + datasets.labelled("mitdb"))
    batches = StripBatches(leads, options.seed, options.batch_size)
    augment, schedule = Augmenter(noise_tracks(datasets.noise())), options.schedule(*FINDING_CYCLE)
    learner = FindingLearner(afgpu.load().requires_grad_(), augment, batches, schedule).train()
    optimiser, gathering = learner.configure_optimizers(), 0.0
    batches.begin(0)
    start = time.perf_counter()
    for step in range(_STEPS):
        began = time.perf_counter()
        batch = batches[step % len(batches)]
        gathering += time.perf_counter() - began
        optimiser.zero_grad()
        learner.loss(batch).backward()
        optimiser.step()
    whole = time.perf_counter() - start
    times = (f"{1000 * seconds / _STEPS:.1f} ms" for seconds in (whole, gathering))
    print_table(["A step", "On the host", "Share"], [[*times, f"{gathering / whole:.1%}"]])


if __name__ == "__main__":
    run_parts([memory, host], sys.argv[1:])
