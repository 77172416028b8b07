"""The LightningModule for a user's own ``Trainer``."""

from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afgpu import __version__
from afgpu.anfis import CrossEntropy, Hybrid
from afgpu.datasets.marks import marks_of_label
from afgpu.dsp.padding import row_lengths
from afgpu.dsp.resample import Resample
from afgpu.errors import UsageError
from afgpu.findings.measures import Reading
from afgpu.io.formats.label_table import Vocabulary
from afgpu.models.beatwise import BeatModel
from afgpu.training import rules
from afgpu.training.data.augment import Augmenter
from afgpu.training.data.batches import Batch
from afgpu.training.data.strips import Strips
from afgpu.training.finding_learners import examine_apart, finding_step_size
from afgpu.training.held_out import confusion_of, mean_f1
from afgpu.training.input_rows import WHOLE, rows_of
from afgpu.training.learners import adamw, one_cycle
from afgpu.training.options import TrainOptions
from afgpu.training.stages import FINDING_CYCLE, start_from_shipped
from afgpu.training.starting import starting_model


class AFModule(lightning.LightningModule):
    """Trains ``default`` or ``transparent`` from nothing, or fine-tunes the checkpoint ``init``.

    Each step teaches the findings and moves the fuzzy sets by their gradients. It also adds to
    the normal equations, which are solved for the rules' conclusions once in each epoch.

    A batch comes from :class:`AFDataModule`, or is ``(x, y)`` or ``(x, y, lengths)``. ``x`` is
    ``(batch, samples)`` in mV at ``fs`` Hz. ``y`` holds labels, or their places in ``classes``.
    It logs ``train_loss``, ``val_loss`` and ``val_f1``. ``model`` is what :func:`afgpu.save` and
    :func:`afgpu.score` take.

    Raises:
        UsageError: If the model is of another kind, or a plain batch comes without ``fs``.

    >>> module = afgpu.AFModule(init="default", fs=250)
    >>> module.classes
    ('normal', 'af', 'other', 'noisy')
    >>> module(torch.zeros(3, 2500)).shape
    torch.Size([3, 4])
    """

    def __init__(
        self,
        model: str = "default",
        init: str | Path | None = None,
        *,
        fs: float | None = None,
        learning_rate: float | None = None,
        ridge: float | None = None,
        augment: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__()
        init = None if init is None else str(init)
        self.save_hyperparameters()
        options = TrainOptions(model, init, learning_rate=learning_rate, ridge=ridge, seed=seed)
        with torch.random.fork_rng([]):
            self.model: BeatModel = starting_model(options).train()
        if not self.model.design.extensible:
            raise UsageError(
                f"AFModule trains default and transparent; for {self.model.name}, use afgpu.train"
            )
        self.classes = self.model.classes
        if not init:
            rules.written_network(self.model)
            start_from_shipped(self.model)
        anfis = self.model.anfis()
        conclusions = [rule["then"] for rule in self.model.provenance["rules"]]
        self.constraints = rules.constraints_of(self.model, conclusions)
        self.constraints.restore(anfis.consequents.requires_grad_(False))
        self.ridge = rules.ridge_of(self.model, ridge, bool(init))
        self.peak_rate = options.schedule(*FINDING_CYCLE).learning_rate
        self.model.provenance |= {"afgpu": __version__, "fine_tuned": bool(init), "learned_auc": {}}
        self.resample = Resample(fs, self.model.fs) if fs else None
        self.augment = Augmenter([]) if augment else nn.Identity()
        self._votes: Tensor | None = None
        self._confusion: Tensor | None = None

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``(batch, samples)`` in mV at ``fs`` to probabilities ``(batch, classes)``."""
        return self.model(*self._resampled(x, lengths))

    def configure_optimizers(self) -> Any:
        def share(name: str) -> float:
            of_sets = rules.SET_RATE / FINDING_CYCLE[1]
            return of_sets if ".head." in name else finding_step_size(name)

        optimiser = adamw(self, self.peak_rate, share)
        if not 0 < (steps := self.trainer.estimated_stepping_batches) < float("inf"):
            return optimiser
        cycle = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda at: one_cycle(min((at + 1) / (steps + 1), 1))
        )
        return [optimiser], [{"scheduler": cycle, "interval": "step"}]

    def on_train_start(self) -> None:
        self.hybrid = Hybrid(self.model.anfis(), CrossEntropy(), self.ridge, self.constraints)

    def on_train_batch_start(self, *_: Any) -> None:
        for part in self.model.modules():
            if isinstance(part, nn.BatchNorm2d):
                part.eval()  # it would count the padding

    def training_step(self, batch: Any, _: int) -> Tensor:
        strips, anfis = self.augment(self._strips(batch)), self.model.anfis()
        loss, rows = self._examined(strips)
        with torch.autocast(self.device.type, enabled=False):
            loss = loss + self.hybrid.observe(rows.x, rows.targets, rows.weights)
            loss = (loss + rules.dissent_loss(anfis, self.constraints, rows)) / len(strips.x)
            firing = anfis.premise(rows.x.detach())[0].detach()
            votes = firing.T @ pad(rows.targets, [0, 1], value=1)
        self._votes = votes if self._votes is None else self._votes + votes
        self._log_epoch("train_loss", loss, len(strips.x))
        return loss

    def _log_epoch(self, name: str, value: Tensor | float, rows: int = 1) -> None:
        by_epoch: dict[str, Any] = {"on_step": False, "on_epoch": True, "sync_dist": True}
        self.log(name, value, prog_bar=True, batch_size=max(rows, 1), **by_epoch)

    def on_train_batch_end(self, *_: Any) -> None:
        self.model.anfis().sets.keep_distinct(rules.BoundLearner.FREEDOM)
        trainer = self.trainer
        # Here, so that validation and every callback see the epoch's solved rules.
        if trainer.is_last_batch or trainer.should_stop or trainer.global_step == trainer.max_steps:
            self._solve()

    def on_train_epoch_end(self) -> None:
        self._solve()

    def _solve(self) -> None:
        if self._votes is None:
            return
        self.hybrid.solve()
        *hits, firing = self._votes.T.cpu()
        for at, rule in enumerate(self.model.provenance["rules"]):
            rule["support"] = round(float(firing[at] / firing.sum().clamp_min(1e-9)), 5)
            right = hits[self.model.outcomes.index(rule["then"])][at]
            rule["precision"] = round(float(right / firing[at].clamp_min(1e-9)), 4)
        self._votes = None

    def validation_step(self, batch: Any, _: int, prefix: str = "val") -> None:
        strips = self._strips(batch)
        with torch.random.fork_rng([]), torch.autocast(self.device.type, enabled=False):
            rows = self._examined(strips)[1]
            rows = rows.rows(rows.extra == WHOLE) if bool(strips.labels.all()) else rows
            logits = self.model.head(rows.x)
        loss = CrossEntropy().loss(logits, rows.targets).sum() / max(len(logits), 1)
        self._log_epoch(f"{prefix}_loss", loss, len(logits))
        chances, targets = map(self.model.of_classes, (logits.softmax(-1), rows.targets))
        confusion = confusion_of(chances, targets.clamp_max(1))
        self._confusion = confusion if self._confusion is None else self._confusion + confusion

    def on_validation_epoch_end(self, prefix: str = "val") -> None:
        if self._confusion is not None:
            total = self.trainer.strategy.reduce(self._confusion, reduce_op="sum")
            self._log_epoch(f"{prefix}_f1", mean_f1(total, self.classes))
        self._confusion = None

    def test_step(self, batch: Any, index: int) -> None:
        self.validation_step(batch, index, "test")

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end("test")

    def predict_step(self, batch: Any) -> Tensor:
        if isinstance(batch, Strips):
            return self.model(batch.x, batch.lengths)
        return self(batch) if isinstance(batch, Tensor) else self(batch[0], *batch[2:3])

    def _examined(self, strips: Strips) -> tuple[Tensor, Batch]:
        """The findings' own loss, and the rules' rows."""
        beats, found, loss = examine_apart(self.model, strips, strips.are_crops)
        with torch.autocast(self.device.type, enabled=False):
            exact = {name: Reading(*(part.float() for part in own)) for name, own in found.items()}
            return loss, rows_of(self.model, strips, beats, exact)

    def _resampled(self, x: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        if self.resample is None:
            raise UsageError("a plain batch needs its sampling rate: pass fs to AFModule")
        x = x.squeeze(1) if x.dim() == 3 else x
        if x.dim() != 2 or not bool(x.isfinite().all()):
            raise UsageError(f"x is (batch, samples), with no NaN; this is {tuple(x.shape)}")
        y = self.resample(x.float(), lengths)
        return y, self.resample.output_lengths(row_lengths(x, lengths))

    def _strips(self, batch: Any) -> Strips:
        if isinstance(batch, Strips):
            return batch
        x, lengths = self._resampled(batch[0], batch[2] if len(batch) > 2 else None)
        listed = [marks_of_label(self._label(y), self.classes) for y in _listed(batch[1])]
        bits = torch.tensor(listed, device=x.device)
        beats = self.model.detector(x, lengths)
        no_gaps = beats.new_full((len(x), 1, 2), torch.inf)
        marks = bits[:, 1:] * beats.isfinite()
        return Strips(x, lengths, beats, marks, bits[:, 0], x.new_ones(len(x)), no_gaps)

    def _label(self, given: Any) -> str:
        if isinstance(given, str):
            return Vocabulary(classes=self.classes).label_of(given, "in a batch")
        if given not in range(len(self.classes)):
            raise UsageError(f"the label {given!r} is no place in {', '.join(self.classes)}")
        return self.classes[int(given)]


def _listed(labels: Any) -> list[Any]:
    return labels.flatten().tolist() if isinstance(labels, Tensor) else list(labels)
