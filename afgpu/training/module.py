"""The LightningModule for a user's own ``Trainer``."""

from itertools import islice
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from afgpu import __version__
from afgpu.anfis import CrossEntropy
from afgpu.checks import checked
from afgpu.datasets import fingerprints
from afgpu.datasets.given import Names, classes_of, names_of
from afgpu.models.checkpoint import below
from afgpu.models.model import Model
from afgpu.training.data.augment import Augmenter
from afgpu.training.data.plain import PlainBatches
from afgpu.training.data.strips import Strips
from afgpu.training.data_module import Epochs
from afgpu.training.gradients import check_gradients, differentiable
from afgpu.training.held_out import confusion_of, mean_f1
from afgpu.training.learners import adamw, one_cycle
from afgpu.training.options import TrainOptions
from afgpu.training.ranks import from_every_rank
from afgpu.training.seeds import restoring_random_state
from afgpu.training.starting import model_and_init, starting_model
from afgpu.training.train import lessons_for

_FIRST_BATCHES = 64  # on which the sets and rules of a new head are laid


class AFModule(lightning.LightningModule):
    """Trains any model that :func:`afgpu.train` does, or fine-tunes the checkpoint ``init``.

    Each step teaches the features and moves the fuzzy sets by their gradients. It also adds to
    the normal equations, which are solved for the rules' conclusions once in each epoch. A
    threshold or a forest is fitted afresh in each epoch. Rules that must come from the data are
    laid on the first 64 batches, when ``fit`` begins.

    A batch comes from :class:`AFDataModule`, or is ``(x, y)`` or ``(x, y, lengths)``. ``x`` is
    ``(batch, samples)`` in mV at ``fs`` Hz. ``y`` holds labels, or their places in ``classes``.
    It logs ``train_loss``, ``val_loss`` and ``val_f1``. ``model`` is what :func:`afgpu.save` and
    :func:`afgpu.score` take.

    Args:
        model: A shipped model's name, or a :class:`Pipeline`, which is trained in place. Pass such
            an object to ``load_from_checkpoint`` too.
        fs: The rate of plain batches. For a pipeline, it is by default the pipeline's.
        classes: As for :func:`afgpu.train`, and so are ``rules`` and ``learn``.
        augment: Change the batches of the models that know noise, and of ``rr``.

    Raises:
        UsageError: If a plain batch comes without ``fs``, or a weight gets no gradient.

    >>> module = afgpu.AFModule(init="default", fs=250)
    >>> module.classes
    ('normal', 'af', 'other', 'noisy')
    >>> module(torch.zeros(3, 2500)).shape
    torch.Size([3, 4])
    """

    @checked()
    def __init__(
        self,
        model: str | Path | nn.Module = "default",
        init: str | Path | nn.Module | None = None,
        *,
        fs: float | None = None,
        classes: Names = None,
        rules: str | int | Path | None = None,
        learn: Names = None,
        learning_rate: float | None = None,
        ridge: float | None = None,
        augment: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__()
        in_place, (model, init) = isinstance(model, Model), model_and_init(model, init)
        chosen: dict[str, Any] = {"classes": classes_of(classes), "learn": names_of(learn) or ()}
        chosen |= {"rules": None if rules is None else str(rules)}
        chosen |= {"learning_rate": learning_rate, "ridge": ridge, "seed": seed}
        named = {key: one for key, one in (("model", model), ("init", init)) if type(one) is str}
        self.save_hyperparameters(named | chosen | {"fs": fs, "augment": augment})
        options = TrainOptions(model, init, **chosen)
        with restoring_random_state():
            self.model: Model = starting_model(options, in_place).train()
            self.lessons = lessons_for(self.model, options)
        self.classes = self.model.classes
        self._hold_consequents()
        self.model.provenance |= {"afgpu": __version__, "fine_tuned": bool(init), "learned_auc": {}}
        self.plain = PlainBatches(self.model, fs or (self.model.fs if in_place else None))
        self.augment = Augmenter([]) if augment and self.lessons.augments else nn.Identity()
        self._fingerprints: set[bytes] = set()
        self._confusion: Tensor | None = None
        self._has_stepped = False

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``(batch, samples)`` in mV at ``fs`` to probabilities ``(batch, classes)``."""
        return self.model(*self.plain.resampled(x, lengths))

    def setup(self, stage: str) -> None:
        """The head must be there before the optimiser is, and be the same in every process."""
        if stage == "fit" and not self.model.is_trained():
            with restoring_random_state():
                self.lessons.look_at(first := self._first_batches())
                self.lessons.lay_out(self.lessons.table_of(map(self.augment, first)))
            self._set_head(*from_every_rank((self._about_head(), self.model.head.state_dict()))[0])

    def _first_batches(self) -> list[Strips]:
        loader = self.trainer.fit_loop._data_source.dataloader()  # Lightning has not asked yet
        self._check_loaders(loader)
        self.cpu()
        self._hold_norms()
        return [self.plain.strips(one) for one in islice(loader, _FIRST_BATCHES)]

    def _about_head(self) -> dict[str, Any]:
        kept = {"provenance": self.model.provenance, "fingerprints": self.model.fingerprints.hex()}
        return kept | {"options": self.model.head_options()}

    def _set_head(self, about: dict[str, Any], state: dict[str, Tensor]) -> None:
        self.model.restore_head(about["options"], {key: one.cpu() for key, one in state.items()})
        self.model.provenance = about["provenance"]
        self.model.fingerprints = bytes.fromhex(about["fingerprints"])
        self.model.head.to(self.model.columns.device)
        self._hold_consequents()

    def _hold_consequents(self) -> None:
        if self.model.has_anfis():
            self.model.anfis().consequents.requires_grad_(False)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["afgpu"] = self._about_head()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "afgpu" in checkpoint:
            self._set_head(checkpoint["afgpu"], below(checkpoint["state_dict"], "model.head."))

    def configure_optimizers(self) -> Any:
        if not any(weights.requires_grad for weights in self.parameters()):
            return None
        optimiser = adamw(self, self.lessons.rate, self.lessons.step_size)
        if not 0 < (steps := self.trainer.estimated_stepping_batches) < float("inf"):
            return optimiser
        cycle = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda at: one_cycle(min((at + 1) / (steps + 1), 1))
        )
        return [optimiser], [{"scheduler": cycle, "interval": "step"}]

    def _check_loaders(self, loaders: Any) -> None:
        for loader in tree_leaves(loaders):
            if isinstance(epochs := getattr(loader, "dataset", None), Epochs):
                epochs.check_suits(self.model)

    def on_train_start(self) -> None:
        self._check_loaders(loaders := self.trainer.train_dataloader)
        for loader in tree_leaves(loaders):
            self._fingerprints |= getattr(getattr(loader, "dataset", None), "fingerprints", set())
        self.lessons.begin()

    def on_before_batch_transfer(self, batch: Any, _: int) -> Any:
        if self.trainer.state.fn == "fit" and not isinstance(batch, Strips):
            self._fingerprints |= self.plain.fingerprints(batch)
        return batch

    def _hold_norms(self) -> None:
        for part in self.model.modules() if self.model.ignores_padding else ():
            if isinstance(part, nn.BatchNorm2d):
                part.eval()  # it would count the padding

    def training_step(self, batch: Any, _: int) -> Tensor | None:
        self._hold_norms()
        strips = self.augment(self.plain.strips(batch))
        if (loss := self.lessons.loss(strips)) is None:
            check_gradients(self)
            return None
        self._log_epoch("train_loss", loss := loss / len(strips.x), len(strips.x))
        return differentiable(loss, self)

    def on_after_backward(self) -> None:
        if not self._has_stepped:
            check_gradients(self.model)
        self._has_stepped = True

    def _log_epoch(self, name: str, value: Tensor | float, rows: int = 1) -> None:
        by_epoch: dict[str, Any] = {"on_step": False, "on_epoch": True, "sync_dist": True}
        self.log(name, value, prog_bar=True, batch_size=max(rows, 1), **by_epoch)

    def on_train_batch_end(self, *_: Any) -> None:
        self.lessons.end_step()
        trainer = self.trainer
        # Here, so that validation and every callback see the epoch's solved rules.
        if trainer.is_last_batch or trainer.should_stop or trainer.global_step == trainer.max_steps:
            self._solve()

    def on_train_epoch_end(self) -> None:
        self._solve()

    def _solve(self) -> None:
        if self.lessons.seen:
            self.lessons.solve()
        self._keep_fingerprints()

    def _keep_fingerprints(self) -> None:
        new = set[bytes]().union(*from_every_rank(self._fingerprints))
        self.model.fingerprints = fingerprints.joined(self.model.fingerprints, new)
        self._fingerprints = set()

    def on_validation_start(self) -> None:
        self._check_loaders(self.trainer.val_dataloaders)

    def validation_step(self, batch: Any, _: int, prefix: str = "val") -> None:
        strips = self.plain.strips(batch)
        with restoring_random_state(self.device), torch.autocast(self.device.type, enabled=False):
            rows = self.lessons.judged_rows(strips)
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
        self._keep_fingerprints()

    def on_test_start(self) -> None:
        self._check_loaders(self.trainer.test_dataloaders)

    def test_step(self, batch: Any, index: int) -> None:
        self.validation_step(batch, index, "test")

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end("test")

    def on_predict_start(self) -> None:
        self._check_loaders(self.trainer.predict_dataloaders)

    def predict_step(self, batch: Any) -> Tensor:
        if isinstance(batch, Strips):
            return self.model(batch.x, batch.lengths)
        return self(batch) if isinstance(batch, Tensor) else self(batch[0], *batch[2:3])
