"""The one LightningDataModule: labelled recordings, split by patient, as batches for a model."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from afgpu.batching.forking import loader_context
from afgpu.checks import checked
from afgpu.datasets import fingerprints
from afgpu.datasets.given import LabelMap, Names, labelled_of, names_of, vocabulary_of
from afgpu.datasets.labelled import FOUR, Labelled
from afgpu.errors import UsageError
from afgpu.evaluation.splits import Split, split_by_patient
from afgpu.findings.cuts import FS
from afgpu.findings.finding import added_findings
from afgpu.io.recording import ReadOptions
from afgpu.models.beatwise import BeatModel
from afgpu.models.model import Model
from afgpu.training.data.cache import Cache
from afgpu.training.data.corpus import StretchLoader
from afgpu.training.data.runs import RunBatches, Runs
from afgpu.training.data.series import load_series
from afgpu.training.data.strips import StripBatches, Strips
from afgpu.training.options import SYNTHETIC_SHARE


def _needs(model: Model | None) -> tuple[float, tuple[str, ...]]:
    """The rate and the classes that a model's strips are prepared for."""
    classes = model.design.classes if model else FOUR
    return model.fs if model else FS, classes if set(classes) - set(FOUR) else FOUR


class EpochBatches(Dataset[Strips | Runs]):
    """Batches by epoch and number, each of which depends on those and the seed alone.

    So loader workers, ranks and a resumed run all see the same data. ``fingerprints`` are of all
    that a fit on them uses.
    """

    def __init__(self, batches: StripBatches | RunBatches, needs: object, scratch: object) -> None:
        self.batches, self.needs, self.fingerprints = batches, needs, set[bytes]()
        self.epoch, self.plan = 0, batches.plan(0)
        self.count, self._scratch = len(self.plan), scratch  # the cache lasts as long as this

    def check_suits(self, model: Model) -> None:
        if self.needs != _needs(model):
            raise UsageError(
                "these batches are not at the model's rate, or not of its classes; pass the "
                "AFDataModule itself to the Trainer, and not its loaders"
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scratch": None}

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, key: tuple[int, int]) -> Strips | Runs:
        if key[0] != self.epoch:
            self.epoch, self.plan = key[0], self.batches.plan(key[0])
        members: Any = self.plan[key[1] % len(self.plan)]
        return self.batches.make(members, np.random.default_rng([self.batches.seed, *key]))


class _EpochSampler(DistributedSampler[Any]):
    def __iter__(self) -> Iterator[Any]:
        return ((self.epoch * self.shuffle, number) for number in super().__iter__())


class AFDataModule(lightning.LightningDataModule):
    """Labelled recordings, split by patient, as batches for :class:`AFModule`.

    ``data`` and the options are those of :func:`afgpu.train`. ``batch_size`` counts strips of
    30 s, on each device. Signals are prepared once into ``cache``, or into a temporary folder.
    They are at the rate of the model that the Trainer has. If that has classes of your own, name
    them here too, as ``classes``.

    A beat-by-beat model with no classes or findings of yours also gets a ``synthetic`` share of
    made-up strips. ``rr`` gets runs of beats. ``predict`` takes the test part, or else the
    validation part.

    >>> data = afgpu.AFDataModule("recordings", batch_size=4)
    >>> data.setup("fit")
    >>> next(iter(data.train_dataloader())).x.dim()  # rows, leads and samples
    3
    """

    @checked()
    def __init__(
        self,
        data: Any,
        labels: Any = None,
        *,
        fs: float | None = None,
        patients: Any = None,
        label_map: LabelMap = None,
        classes: Names = None,
        unlisted: str | None = None,
        lead: str | int | None = None,
        units: str | None = None,
        batch_size: int = 32,
        workers: int = 0,
        cache: str | Path | None = None,
        seed: int = 0,
        synthetic: float = SYNTHETIC_SHARE,
    ) -> None:
        super().__init__()
        if not 0 <= synthetic < 1:
            raise UsageError(f"synthetic is a share from 0 to under 1, not {synthetic}")
        self.reading, self.split = ReadOptions.given(lead, fs, units), data
        if not isinstance(data, Split):
            vocabulary = vocabulary_of(label_map, names_of(classes) or FOUR)
            items = labelled_of(data, labels, patients, self.reading, vocabulary, unlisted)
            self.split = split_by_patient(items, seed)
        self.batch_size, self.workers, self.seed = batch_size, workers, seed
        self.synthetic = synthetic
        self._scratch = None if cache else tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._cache = Cache(Path(self._scratch.name if self._scratch else str(cache)))
        self._loaded: dict[object, dict[Labelled, Any]] = {}
        self._fingerprints, self._first_epoch = set[bytes](), 0

    def state_dict(self) -> dict[str, Any]:
        """Keep the epoch, as a resumed Trainer loads batches before it tells the sampler."""
        progress: Any = self.trainer and self.trainer.fit_loop.epoch_progress.current
        return {"epoch": progress.processed if progress else 0}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._first_epoch = state_dict["epoch"]

    def examples(self, part: str, model: Model | None, runs: bool) -> dict[Labelled, list[Any]]:
        """The stretches, or the series of intervals, of each recording that can be used.

        Ranks take turns at the cache, so the first prepares it for all.
        """
        (fs, classes), items = _needs(model), getattr(self.split, part)
        if (key := (part, fs, classes, runs)) not in self._loaded:
            loader = StretchLoader(self.reading, classes, fs)
            self._loaded[key] = (
                load_series(items, loader) if runs else loader.load(items, self._cache)
            )
        return self._loaded[key]

    def train_dataloader(self) -> Any:
        if not (loader := self._loader("training")):
            raise UsageError("none of the training recordings can be read")
        used = self.split.training + self.split.validation
        self._fingerprints = self._fingerprints or fingerprints.of_all(used, self.reading)
        loader.dataset.fingerprints = self._fingerprints
        return loader

    def val_dataloader(self) -> Any:
        """Return the validation batches, which need ten patients or a split column."""
        return self._loader("validation")

    def test_dataloader(self) -> Any:
        """Return the batches that a split column keeps for testing."""
        return self._loader("test")

    def predict_dataloader(self) -> Any:
        return self._loader("test" if self.split.test else "validation", signals=True)

    def _loader(self, part: str, signals: bool = False) -> Any:
        trainer, training = self.trainer, part == "training"
        model = getattr(trainer and trainer.lightning_module, "model", None)
        runs = takes_runs(model) and not signals
        if not (found := [one for own in self.examples(part, model, runs).values() for one in own]):
            return []
        batches: StripBatches | RunBatches
        if runs:
            batches = RunBatches(found, self.batch_size, self.seed, training)
        else:
            varied = training and (model is None or isinstance(model, BeatModel))
            share = self.synthetic if varied and (model is None or takes_synthetic(model)) else 0.0
            batches = StripBatches(found, self.batch_size, self.seed, varied, share)
        epochs = EpochBatches(batches, _needs(model), self._scratch)
        world, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        sampler = _EpochSampler(epochs, world, rank, training, self.seed)
        if training:
            sampler.epoch, self._first_epoch = self._first_epoch, 0
        return DataLoader(
            epochs,
            None,
            sampler=sampler,
            generator=torch.Generator(),  # so that it draws nothing from augmentation's stream
            num_workers=self.workers,
            persistent_workers=self.workers > 0,
            pin_memory=bool(trainer and trainer.strategy.root_device.type == "cuda"),
            multiprocessing_context=loader_context(self.workers),
        )


def takes_synthetic(model: Model) -> bool:
    """Return whether synthetic strips suit a model. They lack a user's classes and findings."""
    return model.design.classes == FOUR and not added_findings(model)


def takes_runs(model: Model | None) -> bool:
    """Return whether a model is trained on runs of beats, and not on strips of signal."""
    return isinstance(model, BeatModel) and not model.design.needs_signal
