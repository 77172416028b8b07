"""The one LightningModule, which ``train``, the shipped recipe and users' own Trainers all run."""

from itertools import islice
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils._pytree import tree_leaves

from afgpu import __version__
from afgpu.checks import checked
from afgpu.datasets import fingerprints
from afgpu.datasets.given import Names, classes_of, names_of
from afgpu.errors import AfgpuError
from afgpu.findings.finding import learns
from afgpu.io.reader import read
from afgpu.models.beatwise import BeatModel
from afgpu.models.checkpoint import below
from afgpu.models.model import Model
from afgpu.training.calibration import learned_aucs, loss_and_f1
from afgpu.training.data.augment import Augmenter
from afgpu.training.data.corpus import noise_tracks
from afgpu.training.data.plain import PlainBatches
from afgpu.training.data.runs import Runs
from afgpu.training.data.strips import Strips
from afgpu.training.data_module import EpochBatches, takes_synthetic
from afgpu.training.gradients import check_gradients
from afgpu.training.head import HeadFitter
from afgpu.training.optimiser import MuonAdamW, one_cycle
from afgpu.training.options import TrainOptions
from afgpu.training.ranks import from_every_rank
from afgpu.training.seeds import restoring_random_state, set_seed
from afgpu.training.starting import learning_rates, model_and_init, starting_model
from afgpu.training.steps import step
from afgpu.training.table import InputTable, join

_FIRST_BATCHES = 40  # on which a head is laid out, if the features learn through it
_MEASURED_STEPS = 1500  # with more steps to come, only every so many gives rows
_MOST_ROWS = 200_000  # of the latest, on which the head is fitted
_SETTLED = 0.75  # of the steps, from which the interval network's batch norms are held


class AFModule(lightning.LightningModule):
    """Trains any model that :func:`afgpu.train` does, or fine-tunes the checkpoint ``init``.

    Each step teaches the model's networks by their gradients, and notes the inputs that they give
    the rules. When an epoch ends, the rules are fitted to those by hybrid learning: least squares
    for their conclusions, and gradients for their fuzzy sets. Validation calibrates new rules.

    A batch comes from :class:`AFDataModule`, or is ``(x, y)`` or ``(x, y, lengths)``. ``x`` is
    ``(batch, samples)`` or ``(batch, leads, samples)``, in mV at ``fs`` Hz. ``y`` holds labels, or
    their places in ``classes``. It logs ``train_loss``, ``val_loss`` and ``val_f1``, and predicts
    probabilities. ``model`` is what :func:`afgpu.save` and :func:`afgpu.score` take.

    Args:
        model: A shipped model's name, or a :class:`Pipeline`, which is trained in place. Pass such
            an object to ``load_from_checkpoint`` too.
        fs: The rate of plain batches. For a pipeline, it is by default the pipeline's.
        classes: As for :func:`afgpu.train`, and so are ``rules`` and ``learn``.
        augment: Change the batches of the models that know noise, and of ``rr``.
        options: All the options of a run of :func:`afgpu.train`, in place of the others.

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
        options: TrainOptions | None = None,
    ) -> None:
        super().__init__()
        in_place, (model, init) = isinstance(model, Model), model_and_init(model, init)
        chosen: dict[str, Any] = {"classes": classes_of(classes), "learn": names_of(learn) or ()}
        chosen |= {"rules": None if rules is None else str(rules)}
        chosen |= {"learning_rate": learning_rate, "ridge": ridge, "seed": seed}
        named = {key: one for key, one in (("model", model), ("init", init)) if type(one) is str}
        self.save_hyperparameters(named | chosen | {"fs": fs, "augment": augment})
        self.options = options = options or TrainOptions(model, init, **chosen)
        with restoring_random_state():
            self.model: Model = starting_model(options, in_place).train()
            self.head_fitter = HeadFitter(self.model, options)
        self.classes, self.augments = self.model.classes, augment
        self.model.provenance |= {"afgpu": __version__, "fine_tuned": bool(options.init)}
        self.plain = PlainBatches(self.model, fs or (self.model.fs if in_place else None))
        self.augmenter: nn.Module = nn.Identity()
        if augment and (self.model.knows_noise or isinstance(self.model, BeatModel)):
            noise = noise_tracks(list(map(read, options.noise)))
            self.augmenter = Augmenter(noise, blocks=takes_synthetic(self.model))
        # Lightning and DDP need a weight to step, which a model of formulas has not.
        self.idle = nn.Parameter(torch.zeros(()))
        self._rows = list[InputTable]()
        self._held_out = list[InputTable]()
        self._fitted = list[InputTable]()
        self._fingerprints, self._steps, self._has_stepped = set[bytes](), 0.0, False

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Return probabilities for ``(batch, samples)`` or ``(batch, leads, samples)`` in mV."""
        return self.model.classify(*self.plain.resampled(x, lengths))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        model = self.model
        checkpoint["afgpu"] = {
            "head": model.head_options(),
            "provenance": model.provenance,
            "fingerprints": model.fingerprints.hex(),
            "prior": self.head_fitter.prior,
            "rows": [tuple(table) for table in self._fitted],
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not (kept := checkpoint.get("afgpu")):
            return
        if head := below(checkpoint["state_dict"], "model.head."):
            self.model.restore_head(kept["head"], {key: one.cpu() for key, one in head.items()})
            self.model.head.to(self.model.columns.device).requires_grad_(False)
        self.model.provenance, self.head_fitter.prior = kept["provenance"], kept["prior"]
        self.model.fingerprints = bytes.fromhex(kept["fingerprints"])
        self._fitted = [InputTable(*(part.cpu() for part in table)) for table in kept["rows"]]

    def configure_optimizers(self) -> Any:
        alike: dict[tuple[float, bool], list[Tensor]] = {(0.0, False): [self.idle]}
        for weights, rate in learning_rates(self.model, self.options):
            is_matrix = weights.dim() > 1 and min(len(weights), weights[0].numel()) > 8
            alike.setdefault((rate, is_matrix), []).append(weights)
        by_beat = isinstance(self.model, BeatModel)  # a pipeline's features get plain AdamW
        groups = [
            {"params": own, "lr": rate, "weight_decay": 0.05 * big, "orthogonal": big and by_beat}
            for (rate, big), own in alike.items()
        ]
        optimiser = MuonAdamW(groups, betas=(0.9, 0.99))
        if not 0 < (steps := self.trainer.estimated_stepping_batches) < float("inf"):
            return optimiser
        self._steps = steps
        cycle = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda at: one_cycle(min((at + 1) / (steps + 1), 1))
        )
        return [optimiser], [{"scheduler": cycle, "interval": "step"}]

    def _check_loaders(self, loaders: Any) -> None:
        for loader in tree_leaves(loaders):
            if isinstance(epochs := getattr(loader, "dataset", None), EpochBatches):
                epochs.check_suits(self.model)
                self._fingerprints |= epochs.fingerprints

    def on_train_start(self) -> None:
        self._check_loaders(loader := self.trainer.train_dataloader)
        model = self.model
        if learns(model.features) and not (isinstance(model, BeatModel) or model.is_trained()):
            with torch.no_grad(), restoring_random_state(self.device):
                for batch in islice(loader, _FIRST_BATCHES):  # type: ignore[arg-type]
                    self._step(self.trainer.strategy.batch_to_device(batch), True)
            self._fit_head()

    def on_before_batch_transfer(self, batch: Any, _: int) -> Any:
        if self.trainer.state.fn == "fit" and not isinstance(batch, Strips | Runs):
            self._fingerprints |= self.plain.fingerprints(batch)
        return batch

    def _set_modes(self, batch: Strips | Runs) -> None:
        """Frozen parts run as in scoring. A batch norm learns only from rows without padding."""
        model, settled = self.model, self.global_step > _SETTLED * self._steps > 0
        for part in model.modules():
            part.training = learns(part) or not any(True for _ in part.parameters())
        model.training = self.augments
        if isinstance(batch, Runs):
            is_even = not (settled or self.head_fitter.adapted)
        else:
            is_even = not model.ignores_padding and len(batch.lengths.unique()) == 1 < len(batch.x)
        for norm in (one for one in model.modules() if isinstance(one, _BatchNorm)):
            norm.training &= is_even

    def _step(self, given: Any, with_rows: bool) -> Tensor | float:
        batch: Any = given if isinstance(given, Runs) else self.augmenter(self.plain.strips(given))
        if isinstance(given, Strips) and not self.model.ignores_padding and learns(self.model):
            batch = batch._replace(lengths=batch.lengths.min().expand_as(batch.lengths))
        self._set_modes(batch)
        loss, rows = step(self.model, batch, with_rows)
        if rows is not None and with_rows:
            self._rows.append(InputTable(*(part.cpu() for part in rows)))
        return loss

    def training_step(self, batch: Any, index: int) -> Tensor:
        to_come = (self._steps - self.global_step) * learns(self.model)
        loss = self._step(batch, index % int(1 + to_come / _MEASURED_STEPS) == 0) + 0 * self.idle
        if learns(self.model):
            self.log(
                "train_loss", loss, True, on_step=False, on_epoch=True, sync_dist=True, batch_size=1
            )
        return loss

    def on_after_backward(self) -> None:
        if not self._has_stepped:
            check_gradients(self.model)
        self._has_stepped = True

    def on_before_optimizer_step(self, *_: Any) -> None:
        """Clip the gradient.

        Near a pole of SODS it is huge, and would stall Adam for many steps.
        """
        nn.utils.clip_grad_norm_(self.parameters(), 1.0)

    def on_train_batch_end(self, *_: Any) -> None:
        trainer = self.trainer
        # Here, so that validation and every callback see the epoch's rules.
        if trainer.is_last_batch or trainer.should_stop or trainer.global_step == trainer.max_steps:
            self._fit_head()

    def on_train_epoch_end(self) -> None:
        self._fit_head()

    def _fit_head(self) -> None:
        """Features that learn make earlier epochs' rows stale. Every process fits the same head."""
        if not self._rows:
            return
        drifts, new, self._rows = learns(self.model), from_every_rank(join(self._rows)), []
        table = join(new if drifts else self._fitted + new).rows(slice(-_MOST_ROWS, None))
        if not (
            table.x.isfinite().all() and all(one.isfinite().all() for one in self.parameters())
        ):
            raise AfgpuError("training diverged; try a lower --learning-rate")
        self._fitted = [] if drifts or self.model.design.head == "forest" else [table]
        if len(table.x):
            with restoring_random_state():
                self.head_fitter.fit(table, afresh=drifts)
        if self.model.is_trained() and len(table.x) and not drifts and self.trainer.training:
            self.log(
                "train_loss",
                loss_and_f1(self.model, table)[0],
                True,
                on_step=False,
                on_epoch=True,
                batch_size=1,
            )
        self._keep_fingerprints()

    def _keep_fingerprints(self) -> None:
        new = set[bytes]().union(*from_every_rank(self._fingerprints))
        self.model.fingerprints = fingerprints.joined(self.model.fingerprints, new)
        self._fingerprints = set()

    def on_validation_start(self) -> None:
        self._check_loaders(self.trainer.val_dataloaders)

    def validation_step(self, batch: Any, index: int, _: int = 0) -> None:
        batch = batch if isinstance(batch, Runs) else self.plain.strips(batch)
        with restoring_random_state(self.device), torch.autocast(self.device.type, enabled=False):
            set_seed(index, self.device)
            rows = step(self.model, batch, with_rows=True, held_out=True).rows
        assert rows is not None
        self._held_out.append(InputTable(*(part.cpu() for part in rows)))

    def on_validation_epoch_end(self, prefix: str = "val") -> None:
        parts, self._held_out = from_every_rank(self._held_out), []
        if not (any(parts) and self.model.is_trained()):
            return
        if not len((table := join([one for own in parts for one in own])).x):
            return
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self.head_fitter.calibrate(table)
            self.model.provenance["class_auc"] = learned_aucs(self.model, table)
            self._keep_fingerprints()
        loss, f1 = loss_and_f1(self.model, table)
        self.log_dict({f"{prefix}_loss": loss, f"{prefix}_f1": f1}, prog_bar=True, sync_dist=True)

    def on_test_start(self) -> None:
        self._check_loaders(self.trainer.test_dataloaders)

    def test_step(self, batch: Any, index: int, _: int = 0) -> None:
        self.validation_step(batch, index)

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end("test")

    def on_predict_start(self) -> None:
        self._check_loaders(self.trainer.predict_dataloaders)

    def predict_step(self, batch: Any) -> Tensor:
        if isinstance(batch, Strips):
            return self.model.classify(batch.x, batch.lengths)
        return self(batch) if isinstance(batch, Tensor) else self(batch[0], *batch[2:3])
