"""A run of ``train``: the module and the data module under a Trainer, with a log and resuming."""

import hashlib
import json
import logging
import math
import tempfile
import warnings
from collections import Counter
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from afgpu import __version__
from afgpu.datasets.labelled import FOUR
from afgpu.errors import AfgpuError, UsageError
from afgpu.evaluation.splits import Split
from afgpu.findings.finding import learns
from afgpu.io.atomic import replacing
from afgpu.io.formats.label_table import class_name
from afgpu.io.output import write_table
from afgpu.io.recording import ReadOptions
from afgpu.models.checkpoint import model_hash
from afgpu.models.model import Model, Untrained
from afgpu.training.data.cache import Cache, state_of
from afgpu.training.data_module import AFDataModule, takes_runs
from afgpu.training.module import AFModule
from afgpu.training.options import TrainOptions
from afgpu.training.ranks import RankEnvironment
from afgpu.training.seeds import restoring_random_state, set_seed
from afgpu.training.starting import usual_epochs

LOG_COLUMNS = {
    "stage": str,
    "epoch": int,
    "loss": float,
    "held_out_loss": float,
    "held_out_f1": float,
}
_NO_EFFECT = "device", "devices", "rank", "workers", "work", "cache", "progress", "findings"
_STAGES = "networks", "rules"
# The options that bear on fitting the rules.
_OF_RULES = (
    *("method", "seed", "batch_size", "ridge", "rules", "membership", "order", "noise", "device"),
    *("rank", "workers", "work", "progress", "chooses_epoch"),
)
log = logging.getLogger("afgpu")


class _Stage(lightning.Callback):
    """Seeds each epoch, logs it, and keeps the state of the one with the least held-out loss."""

    def __init__(self, name: str, options: TrainOptions, earlier: list[dict[str, Any]]) -> None:
        self.name, self.options, self.earlier = name, options, earlier
        self.rows: list[dict[str, Any]] = []
        self.best: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows, "best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows, self.best = state_dict["rows"], state_dict["best"]

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: Any) -> None:
        set_seed(
            hash((self.options.seed, trainer.current_epoch, trainer.global_rank)), module.device
        )

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.note(trainer, module, trainer.current_epoch + 1)

    def note(self, trainer: lightning.Trainer, module: AFModule, epoch: int) -> None:
        found = (
            trainer.callback_metrics.get(name) for name in ("train_loss", "val_loss", "val_f1")
        )
        loss, held_out, f1 = (None if one is None else round(float(one), 5) for one in found)
        least = min((row["held_out_loss"] or math.inf for row in self.rows), default=math.inf)
        if held_out is not None and held_out < least and self.options.chooses_epoch:
            self.best = {"state_dict": module.state_dict()}
            module.on_save_checkpoint(self.best)
            self.best["afgpu"]["rows"] = []
            self.best = deepcopy(self.best)
        self.rows.append(
            dict(zip(LOG_COLUMNS, (self.name, epoch, loss, held_out, f1), strict=True))
        )
        if trainer.is_global_zero:
            said = [] if loss is None else [f"loss {loss:.4f}"]
            said += [] if held_out is None else [f"held-out loss {held_out:.4f}, F1 {f1:.3f}"]
            log.info(f"{self.name} {epoch}/{trainer.max_epochs}: {', '.join(said)}")
            if self.options.work:
                cells = (list(row.values()) for row in self.earlier + self.rows)
                write_table(self.options.work / "log.csv", LOG_COLUMNS, cells)


def _trainer(stage: _Stage, epochs: int, empty_folder: str) -> lightning.Trainer:
    options = stage.options
    device, rank = options.rank.device(options.device), options.rank
    saving = ModelCheckpoint(
        options.work, stage.name, save_on_train_epoch_end=True, enable_version_counter=False
    )
    return lightning.Trainer(
        accelerator=device.type,
        devices=1 if device.type == "cpu" else [device.index or 0],
        num_nodes=rank.world,
        strategy="ddp" if rank.world > 1 else "auto",
        plugins=[RankEnvironment(rank)],
        default_root_dir=empty_folder,  # on SLURM, it would load any checkpoint that it found there
        precision="bf16-mixed" if options.bfloat16 else "32-true",
        max_epochs=epochs,
        callbacks=[stage, saving] if options.work else [stage],
        logger=False,
        enable_checkpointing=bool(options.work),
        enable_model_summary=False,
        enable_progress_bar=options.progress,
        use_distributed_sampler=False,
        num_sanity_val_steps=0,
    )


def _fit(
    module: AFModule, data: AFDataModule, earlier: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """Train from wherever the work folder says that this stage got to. Returns the log so far."""
    options, model = module.options, module.model
    stage = _Stage(_STAGES[not learns(model)], options, earlier)
    saved = options.work and options.work / f"{stage.name}.ckpt"
    saved = saved if saved and saved.is_file() else None
    for logger in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(logger).setLevel(logging.ERROR)
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.filterwarnings("ignore", module="lightning")  # advice that does not apply here
        trainer = _trainer(
            stage,
            options.epochs or usual_epochs(model, options, len(data.split.training)),
            folder,
        )
        if module.head_fitter.adapted and data.split.validation and not saved:
            trainer.validate(module, data, verbose=False)  # what it began as competes too
            stage.note(trainer, module, 0)
        trainer.fit(module, data, ckpt_path=saved, weights_only=True)
    if stage.best:
        used = model.fingerprints
        module.on_load_checkpoint(stage.best)
        module.load_state_dict(stage.best["state_dict"])
        model.fingerprints = used
    return earlier + stage.rows


def train(split: Split, options: TrainOptions, reading: ReadOptions | None = None) -> Model:
    """Fit a model to the training part. The validation part chooses epochs, and calibrates.

    Once new networks are trained, their rules are fitted afresh to what they then measure.
    """
    with restoring_random_state(options.rank.device(options.device)):
        module = AFModule(options=options)
        model, data = module.model, _data_module(split, module.model, options, reading)
        _claim_work_folder(split, model, options, reading)
        training, validation = (
            data.examples(part, model, takes_runs(model)) for part in Split._fields[:2]
        )
        counts = Counter[str]()
        for example in (one for own in training.values() for one in own):
            counts.update(example.classes)
        _check_variety(counts, model, options)
        for stale in ("learned_auc", "class_auc"):  # which were of other weights
            model.provenance.pop(stale, None)
        history = _fit(module, data, [])
        if learns(model) and not module.head_fitter.adapted:
            free = [weights for weights in model.parameters() if weights.requires_grad]
            model.requires_grad_(False).head = Untrained()
            again = TrainOptions(model, **{name: getattr(options, name) for name in _OF_RULES})
            history = _fit(AFModule(model, options=again), data, history)
            for weights in free:
                weights.requires_grad_()
    if not model.is_trained():
        raise AfgpuError(
            "no heartbeats were found to fit the rules to; check the recordings and their rate, "
            "or try a lower --learning-rate"
        )
    model.provenance |= {
        "afgpu": __version__,
        "torch": str(torch.__version__),
        "records": len(training),
        "patients": len({item.patient for item in training}),
        "examples": dict(counts),
        "calibration_records": len(validation),
        "calibration_patients": len({item.patient for item in validation}),
        "fine_tuned": bool(options.init),
        "log": history,
        **{key: getattr(options, key) for key in ("epochs", "method", "seed")},
    }
    return model.cpu().eval()


def _data_module(
    split: Split, model: Model, options: TrainOptions, reading: ReadOptions | None
) -> AFDataModule:
    if model.design.head not in ("anfis", "rounded"):  # it has no epoch to choose
        split = Split(split.training + split.validation, [], [])
    data = AFDataModule(
        split,
        batch_size=max(options.batch_size // options.rank.world, 1),
        workers=options.workers,
        cache=options.cache,
        seed=options.seed,
        synthetic=options.synthetic,
    )
    data.reading = reading or data.reading
    return data


def _claim_work_folder(
    split: Split, model: Model, options: TrainOptions, reading: ReadOptions | None
) -> None:
    """Refuse to resume from the state of a different run."""
    if options.work is None:
        return
    settings = {key: value for key, value in vars(options).items() if key not in _NO_EFFECT}
    is_given = options.init or isinstance(options.model, Model)
    settings |= {"model": model.name, "init": model_hash(model) if is_given else ""}
    settings |= {"reading": repr(reading)}
    settings |= {"findings": model.features.options} if options.findings else {}
    items = split.training + split.validation
    described = json.dumps([settings, *map(state_of, items)], default=str)
    digest = hashlib.sha256(described.encode()).hexdigest()
    options.work.mkdir(parents=True, exist_ok=True)
    mark, begun = options.work / "fingerprint", any(map(Path.is_file, _states(options.work)))
    if begun and mark.is_file() and mark.read_text() != digest:
        raise UsageError(
            f"{options.work} holds an unfinished run with other data or options; "
            "repeat that command to resume it, or delete the folder"
        )
    if begun and options.rank.is_first:
        log.info(f"Resuming from {options.work}.")
    elif options.rank.is_first:
        with replacing(mark) as partial_mark:
            partial_mark.write_text(digest)


def _check_variety(counts: Counter[str], model: Model, options: TrainOptions) -> None:
    if len(counts) < (1 if options.init else 2):
        found = f"only {next(iter(counts))}" if counts else "nothing that this model can use"
        raise UsageError(
            f"training needs readable recordings of two classes or more; found {found}"
        )
    named = model.classes if options.classes or isinstance(options.model, Model) else ()
    lacking = [name for name in named if class_name(name) not in (*FOUR, *counts)]
    if lacking and not model.has_anfis():
        raise UsageError(f"--classes names {lacking[0]}, and no training recording has that label")


def _states(work: Path) -> list[Path]:
    return [work / f"{name}.ckpt" for name in _STAGES]


def tidy(work: Path) -> None:
    """Delete a finished run's state and cache. Only the log and its curves are worth keeping."""
    for path in (*reversed(_states(work)), work / "fingerprint"):
        path.unlink(missing_ok=True)
    Cache(work / "cache").delete()
    with suppress(OSError):
        work.rmdir()
