"""Training's memory, and its work on the host: python -m scripts.benchmarks.training [PART...]"""

import tempfile
import time
from pathlib import Path

import lightning
import torch
from torch.utils.data import DataLoader

import afgpu
from afgpu.batching.process import keep_freed_memory, keep_kernels
from afgpu.evaluation.splits import Split
from scripts import datasets
from scripts.arguments import parser_for, run_parts
from scripts.benchmarks.processes import AFGPU, peak_megabytes
from scripts.markdown import print_table

_COPIES = 1, 10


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
    keep_kernels()
    torch.set_num_threads(1)
    items = datasets.fold("cinc2017", "validation") + datasets.labelled("mitdb")
    loader = afgpu.AFDataModule(Split(items, [], [])).train_dataloader()
    start = time.perf_counter()
    batches = list(loader)
    gathered = time.perf_counter()
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, barebones=True)
    trainer.fit(afgpu.AFModule(init="default"), DataLoader(batches, None))  # type: ignore[arg-type]
    whole, gathering = time.perf_counter() - start, gathered - start
    times = (f"{1000 * seconds / len(batches):.1f} ms" for seconds in (whole, gathering))
    print_table(["A step", "On the host", "Share"], [[*times, f"{gathering / whole:.1%}"]])


if __name__ == "__main__":
    run_parts([memory, host], parser_for(__doc__))
