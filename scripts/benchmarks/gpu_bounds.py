"""What would hold a GPU back, measured without one: python -m scripts.benchmarks.gpu_bounds

``work`` counts what the GPU would do, and ``serial`` times what the host would. For that,
archives are scored as for CUDA: with its budget, and with readers that hand their batches to the
first process. There the model's arithmetic is stubbed out. All that this process still does is
serial, and so bounds the speed of any GPU with any number of readers.
"""

import tempfile
import threading
import time
from pathlib import Path

import torch
from torch.utils._pytree import tree_flatten, tree_unflatten

from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.outputs import Outputs
from afgpu.archive.run import ArchiveOptions, score_archive
from afgpu.batching.analyser import Analyser
from afgpu.batching.batches import BUDGETS, Batch
from afgpu.batching.process import keep_freed_memory
from afgpu.batching.transfer import Transfer
from afgpu.io.discover import survey
from afgpu.models.model import Model
from scripts.arguments import parser_for, run_parts
from scripts.benchmarks.archives import write_archive
from scripts.benchmarks.gpu_work import work
from scripts.markdown import print_table

ARCHIVES = {"10 s": (100_000, 10 / 3600), "5 min": (2400, 5 / 60), "24 h": (12, 24)}
_LAUNCH_SAMPLES = 640  # so few that the model's time is that of launching its operations


class _Staged(Transfer):
    """Makes the copies that a GPU needs on the host, into buffers that are not pinned."""

    def __init__(self) -> None:
        super().__init__(torch.device("cpu"))
        self.on_gpu = True


class Stubbed(Analyser):
    """Gives each row the answer of one of its shape, after launching every operation once."""

    def __init__(self, options: ScoreOptions, model: Model | None = None) -> None:
        super().__init__(options, model)
        self.budget, self._staged, self._lock = BUDGETS["cuda"], _Staged(), threading.Lock()
        self.samples: list[int] = []
        self._answers: dict[tuple[int, ...], Outputs] = {}

    def decide(self, batch: Batch) -> list[Outputs]:
        self.samples.append(batch.values.shape[1] * int(batch.sizes[:, 0].sum()))
        self._staged.to_device([torch.from_numpy(part) for part in batch[2:]])
        first = batch.rows(slice(1))
        sizes = first.sizes.clip(max=_LAUNCH_SAMPLES) * (1, 0)
        super().decide(first._replace(values=first.values[..., :_LAUNCH_SAMPLES], sizes=sizes))
        with self._lock:
            if (shape := first.values.shape) not in self._answers:
                self._answers[shape] = super().decide(first)[0]
        arrays, nesting = tree_flatten(self._answers[shape].found)
        parts = [torch.from_numpy(one).expand(len(batch.values), *one.shape[1:]) for one in arrays]
        return [
            Outputs(tree_unflatten([one.numpy() for one in self._staged.to_host(parts)], nesting))
        ]


def serial_seconds(archive: Path, out: Path) -> tuple[float, list[int]]:
    """The first process's own time, and the samples in each batch, once the answers are known."""
    analyser = Stubbed(ScoreOptions(device="cpu"))
    for _ in range(2):
        analyser.samples, start = [], time.process_time()
        score_archive(survey([archive]), analyser, ArchiveOptions(out, overwrite=True))
    return time.process_time() - start, analyser.samples


def serial() -> None:
    keep_freed_memory()
    rows = []
    for length, (count, hours) in ARCHIVES.items():
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            archive = write_archive(folder / "archive", count, hours)
            seconds, samples = serial_seconds(archive, folder / "new")
        fill = sum(samples) / len(samples) / BUDGETS["cuda"].batch
        times = f"{seconds:.2f} s", f"{count * hours / seconds:,.0f}"
        rows.append([f"{count:,} of {length}", len(samples), f"{fill:.0%}", *times])
    print_table(["Files", "Batches", "Full", "Serial", "ECG hours a second that it allows"], rows)


if __name__ == "__main__":
    run_parts([work, serial], parser_for(__doc__))
