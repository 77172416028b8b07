"""Steps of fine-tuning in a Lightning Trainer, on simulated strips, whose labels are known."""

import logging
import statistics
import time
import warnings
from typing import Any

import numpy as np
import torch

import afgpu
from afgpu.batching.self_check import MOST_P_AF
from afgpu.datasets.simulate import simulate
from afgpu.training.seeds import set_seed
from scripts.benchmarks.gpu.setting import Figures, Setting, synchronize

_FS, _STRIP_S = 250, 30


def _strips(count: int) -> tuple[np.ndarray, list[str]]:
    labels = ["af" if at % 2 else "normal" for at in range(count)]
    spans = {"af": [(0, _STRIP_S)], "normal": []}
    strips = [simulate(_STRIP_S, _FS, spans[one], seed=at) for at, one in enumerate(labels)]
    return np.stack([strip.signal_mv for strip in strips]), labels


def _fit(module: Any, batches: list[Any], device: torch.device) -> tuple[list[float], list[float]]:
    """Return each step's loss and the time at its end. Every step has the same augmentation."""
    import lightning  # here, as the other measurements need not wait for it

    losses, ends = [], []

    class Steps(lightning.Callback):
        def on_train_batch_start(self, *_: Any) -> None:
            set_seed(0, device)

        def on_train_batch_end(self, _: Any, __: Any, outputs: Any, *___: Any) -> None:
            losses.append(float(outputs["loss"]))
            synchronize(device)
            ends.append(time.perf_counter())

    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):  # advice on loaders and loggers
        lightning.Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            max_epochs=1,
            callbacks=[Steps()],
            barebones=True,
        ).fit(module, torch.utils.data.DataLoader(batches, None))  # type: ignore[arg-type]
    return losses, ends


def steps(device: torch.device, setting: Setting) -> Figures:
    """One batch is repeated within one epoch, so only the gradients can lower its loss."""
    rows, (x, labels) = setting.sizes.training_rows, _strips(2 * setting.sizes.training_rows)
    batch = next(iter(afgpu.AFDataModule(x, labels, fs=_FS, batch_size=rows).train_dataloader()))
    module = afgpu.AFModule(init="default")
    losses, ends = _fit(module, [batch] * setting.sizes.training_steps, device)
    yield "strips a step", len(batch.x)
    yield "steps/s", (rate := 1 / statistics.median(np.diff(ends).tolist()))
    if on_gpu := setting.figures_of("training", "cuda").get("steps/s"):
        yield "time over the GPU's", on_gpu / rate
    yield "first loss", losses[0]
    yield "last loss", losses[-1]
    trained, path = module.model.to(device).eval(), setting.scratch / "model.safetensors"
    afgpu.save(trained, path)
    with torch.no_grad():
        strips = torch.from_numpy(x)
        before = trained.at(_FS)(strips.to(device)).cpu()
        after = torch.stack(
            [afgpu.load(path, one).at(_FS)(strips.to(one)).cpu() for one in (device, "cpu")]
        )
    yield "saved model differs by", (difference := float((after - before).abs().max()))
    yield "passed", losses[-1] < losses[0] and difference <= MOST_P_AF
