"""The LightningDataModule for a user's own ``Trainer``."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from afgpu.batching.forking import loader_context
from afgpu.checks import checked
from afgpu.datasets import fingerprints
from afgpu.datasets.given import LabelMap, Names, labelled_of, names_of, vocabulary_of
from afgpu.datasets.labelled import FOUR, Labelled
from afgpu.datasets.marks import marks_of_label
from afgpu.errors import UsageError
from afgpu.evaluation.splits import divide
from afgpu.io.recording import ReadOptions
from afgpu.models.model import Model
from afgpu.training.data.cache import Cache
from afgpu.training.data.corpus import load_leads
from afgpu.training.data.strips import StripBatches, Strips


class Epochs(Dataset[Strips]):
    """Batches by epoch and number, so that loader workers follow the epochs too.

    They are marked for a model's ``classes``. ``fingerprints`` are of all that a fit on them uses.
    """

    def __init__(self, batches: StripBatches, classes: tuple[str, ...]) -> None:
        self.batches, self.count = batches, len(batches.begin(0))
        self.classes, self.fingerprints = classes, set[bytes]()

    def check_suits(self, model: Model) -> None:
        marks = [
            [marks_of_label(name, classes) for name in (*self.classes, *model.design.classes)]
            for classes in (self.classes, model.design.classes)
        ]
        if self.batches.leads[0].fs != model.fs or marks[0] != marks[1]:
            raise UsageError(
                "these batches are not at the model's rate, or not of its classes; pass the "
                "AFDataModule itself to the Trainer, and not its loaders"
            )

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, key: tuple[int, int]) -> Strips:
        epoch, number = key
        if epoch != self.batches.epoch:
            self.batches.begin(epoch)
        return self.batches[number % len(self.batches)]


class _EpochSampler(DistributedSampler[Any]):
    keeps: object = None

    def __iter__(self) -> Iterator[Any]:
        return ((self.epoch * self.shuffle, number) for number in super().__iter__())


class AFDataModule(lightning.LightningDataModule):
    """Labelled recordings, split by patient, as batches for :class:`AFModule`.

    ``data`` and the options are those of :func:`afgpu.train`. ``batch_size`` counts strips of
    30 s, on each device. Signals are prepared once into ``cache``, or into a temporary folder.
    They are at the rate of the model that the Trainer has. If that has classes of your own, name
    them here too, as ``classes``.

    >>> data = afgpu.AFDataModule("recordings", batch_size=4)
    >>> data.setup("fit")
    >>> next(iter(data.train_dataloader())).x.dim()
    2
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
    ) -> None:
        super().__init__()
        self.reading = ReadOptions.given(lead, fs, units)
        vocabulary = vocabulary_of(label_map, names_of(classes) or FOUR)
        items = labelled_of(data, labels, patients, self.reading, vocabulary, unlisted)
        self.division = divide(items, seed)
        self.batch_size, self.workers, self.seed = batch_size, workers, seed
        self._fingerprints: set[bytes] = set()
        self._scratch = None if cache else tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._cache = Cache(Path(self._scratch.name if self._scratch else str(cache)))

    def train_dataloader(self) -> DataLoader[Strips]:
        if not (loader := self._loader(self.division.training, shuffle=True)):
            raise UsageError("none of the training recordings can be read")
        used = self.division.training + self.division.validation
        self._fingerprints = self._fingerprints or fingerprints.of_all(used, self.reading)
        loader.dataset.fingerprints = self._fingerprints  # type: ignore[attr-defined]
        return loader

    def val_dataloader(self) -> Any:
        """Empty with fewer than ten patients, unless a split column says otherwise."""
        return self._loader(self.division.validation) or []

    def test_dataloader(self) -> Any:
        """What a split column keeps for testing."""
        return self._loader(self.division.test) or []

    def _loader(self, items: list[Labelled], shuffle: bool = False) -> DataLoader[Strips] | None:
        """Ranks take turns at the cache, so the first prepares it for all."""
        lessons = getattr(self.trainer and self.trainer.lightning_module, "lessons", None)
        load = lessons.load if lessons else load_leads
        if not (leads := load(items, self.reading, self._cache)):
            return None
        classes = lessons.model.design.classes if lessons else FOUR
        epochs = Epochs(StripBatches(leads, self.seed, self.batch_size), classes)
        world = self.trainer.world_size if self.trainer else 1
        rank = self.trainer.global_rank if self.trainer else 0
        sampler = _EpochSampler(epochs, world, rank, shuffle, self.seed)
        sampler.keeps = self._scratch  # the temporary cache lasts as long as any loader
        pinned = bool(self.trainer and self.trainer.strategy.root_device.type == "cuda")
        return DataLoader(
            epochs,
            None,
            sampler=sampler,
            num_workers=self.workers,
            pin_memory=pinned,
            multiprocessing_context=loader_context(self.workers),
        )
