"""Running a learner under Lightning: judging each epoch, keeping the best, and resuming.

The state is a safetensors file, as Lightning's own checkpoints are pickles.
"""

import logging
import math
import tempfile
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from safetensors.torch import load, save
from torch import Tensor

from afgpu.errors import AfgpuError
from afgpu.io.atomic import replacing
from afgpu.models.checkpoint import below
from afgpu.training.data.batches import moved
from afgpu.training.held_out import loss_and_f1, write_log
from afgpu.training.learners import Learner
from afgpu.training.options import TrainOptions
from afgpu.training.ranks import RankEnvironment
from afgpu.training.seeds import restoring_random_state, set_seed
from afgpu.training.stopping import Stopped, handle_sigterm, on_sigterm

log = logging.getLogger("afgpu")


def _copied(state: dict[str, Tensor], prefix: str = "") -> dict[str, Tensor]:
    return {prefix + key: value.detach().cpu().contiguous().clone() for key, value in state.items()}


class _Stage(lightning.Callback):
    """``history`` has a row for each epoch: its number, its loss, and its held-out loss and F1."""

    def __init__(self, learner: Learner, name: str, path: Path | None) -> None:
        self.learner, self.name, self.path, self.asked_to_stop = learner, name, path, False
        # Read and not mapped, as Windows does not let a mapped file be replaced.
        self.saved = load(path.read_bytes()) if path and path.is_file() else {}
        if self.saved:
            learner.load_state_dict({key: self.saved[key] for key in learner.state_dict()})
            learner.epoch, learner.step = (int(self.saved.get(key, 0)) for key in ("epoch", "step"))
        self.history = self.saved.get("history", torch.zeros(0, 4)).tolist()
        self.best = below(self.saved, "best/")
        self.loss_sum = self.saved.get("loss", torch.zeros(()))

    def ask_to_stop(self, *_: object) -> None:
        self.asked_to_stop = True

    def on_train_start(self, trainer: lightning.Trainer, _: Any) -> None:
        handle_sigterm(self.ask_to_stop)  # in place of Lightning's, which exits with 0
        optimiser = trainer.optimizers[0].state_dict()
        for key, value in below(self.saved, "optimiser/").items():
            index, name = key.split("/")
            optimiser["state"].setdefault(int(index), {})[name] = value
        trainer.optimizers[0].load_state_dict(optimiser)
        if self.learner.schedule.fine_tuning and self.learner.held_out and not self.history:
            self._judge(math.nan)
        self.learner.begin_stage()

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        if trainer.strategy.reduce_boolean_decision(self.asked_to_stop, all=False):
            if self.learner.resumes_within_an_epoch:
                self._save(trainer)
            raise Stopped

    def on_train_batch_end(self, _: Any, __: Any, outputs: Any, *___: Any) -> None:
        self.loss_sum = self.loss_sum.to(outputs["loss"].device) + outputs["loss"].detach()

    def on_train_epoch_end(self, trainer: lightning.Trainer, _: Any) -> None:
        learner = self.learner
        loss = float(trainer.strategy.reduce(self.loss_sum)) / learner.step
        if not (math.isfinite(loss) and all(own.isfinite().all() for own in learner.parameters())):
            raise AfgpuError(f"training the {self.name} diverged; try a lower --learning-rate")
        learner.end_epoch()
        learner.epoch, learner.step, self.loss_sum = learner.epoch + 1, 0, torch.zeros(())
        self._judge(loss)
        self._save(trainer)

    def _judge(self, loss: float) -> None:
        learner, figures = self.learner, (math.nan, math.nan)
        if (held_out := learner.held_out) is not None:
            modes = {module: module.training for module in learner.modules()}
            with torch.no_grad(), restoring_random_state(learner.device):
                learner.eval()
                set_seed(0, learner.device)
                batches = (moved(held_out[at], learner.device) for at in range(len(held_out)))
                figures = loss_and_f1(map(learner.judge, batches), learner.classes)
            for module, mode in modes.items():
                module.training = mode
            if not any(row[2] <= figures[0] for row in self.history):
                self.best = _copied(learner.state_dict())
        self.history.append([learner.epoch, loss, *figures])
        said = [f"loss {loss:.4f}"] * math.isfinite(loss)
        said += ["held-out loss {:.4f}, F1 {:.3f}".format(*figures)] * (held_out is not None)
        if learner.global_rank == 0:
            log.info(f"{self.name} {learner.epoch}/{learner.schedule.epochs}: {', '.join(said)}")

    def _save(self, trainer: lightning.Trainer) -> None:
        if not (self.path and trainer.is_global_zero):
            return
        state = {"epoch": torch.tensor(self.learner.epoch), "step": torch.tensor(self.learner.step)}
        state |= {"history": torch.tensor(self.history, dtype=torch.float64), "loss": self.loss_sum}
        state = _copied(state | self.learner.state_dict()) | _copied(self.best, "best/")
        for index, moments in trainer.optimizers[0].state_dict()["state"].items():
            state |= _copied(moments, f"optimiser/{index}/")
        with replacing(self.path) as partial:
            partial.write_bytes(save(state))
        self.write_log()

    def write_log(self) -> None:
        if self.path and self.history:
            write_log(self.path.with_name("log.csv"), self.name, self.history)


def _trainer(stage: _Stage, options: TrainOptions, empty_folder: str) -> lightning.Trainer:
    device, rank = options.rank.device(options.device), options.rank
    return lightning.Trainer(
        accelerator=device.type,
        devices=1 if device.type == "cpu" else [device.index or 0],
        num_nodes=rank.world,
        strategy="ddp" if rank.world > 1 else "auto",
        plugins=[RankEnvironment(rank)],
        default_root_dir=empty_folder,  # on SLURM, it would load any checkpoint that it found there
        precision="bf16-mixed" if options.bfloat16 else "32-true",
        max_epochs=stage.learner.schedule.epochs - stage.learner.epoch,
        callbacks=[stage],
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=options.progress,
        use_distributed_sampler=False,
        reload_dataloaders_every_n_epochs=1,
    )


def fit(learner: Learner, name: str, options: TrainOptions) -> None:
    """Train to the end of the schedule, from wherever ``options.work`` says this stage got to."""
    stage = _Stage(learner, name, options.work and options.work / f"{name}.safetensors")
    learner.workers = options.workers
    if learner.held_out is not None and not len(learner.held_out.begin(0)):
        learner.held_out = None
    for logger in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(logger).setLevel(logging.ERROR)
    with (
        warnings.catch_warnings(),
        tempfile.TemporaryDirectory() as folder,
        on_sigterm(stage.ask_to_stop),
    ):
        warnings.filterwarnings("ignore", module="lightning")  # advice that does not apply here
        try:
            if learner.epoch < learner.schedule.epochs:
                _trainer(stage, options, folder).fit(learner.train())
            elif options.rank.is_first:
                stage.write_log()
        except Exception:
            if not stage.asked_to_stop:  # if it was, the signal has ended a loader or a rank
                raise
    if stage.asked_to_stop:
        raise Stopped
    if stage.best:
        learner.load_state_dict(stage.best)
    learner.cpu().eval()
