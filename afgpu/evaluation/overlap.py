"""Which of some recordings a model was trained on, so that no figure rests on them in silence."""

import logging
from collections.abc import Sequence

from afgpu.datasets.fingerprints import fingerprints_of, unpacked
from afgpu.datasets.labelled import Labelled
from afgpu.errors import UsageError
from afgpu.io.recording import ReadOptions
from afgpu.models.model import Model

log = logging.getLogger("afgpu")


def trained_on(
    model: Model, items: Sequence[Labelled], reading: ReadOptions, beats: str | None = None
) -> set[Labelled]:
    """Return the recordings whose fingerprints a model keeps."""
    known = unpacked(model.fingerprints)
    return {item for item in items if known and known & fingerprints_of(item, reading, beats)}


def of_other_patients(items: Sequence[Labelled], seen: set[Labelled]) -> list[Labelled]:
    """Return the recordings of the patients who have none among those ``seen``."""
    patients = {item.patient for item in seen}
    return [item for item in items if item.patient not in patients]


def without_trained(
    model: Model, items: list[Labelled], seen: set[Labelled], include_trained: bool
) -> list[Labelled]:
    """Leave out the patients whose recordings were ``seen`` in training, unless told not to."""
    if not seen:
        _note_unknown(model, items)
        return items
    found = f"{model.name} was trained on {len(seen):,} of these {len(items):,} recordings"
    if include_trained:
        log.warning(f"Note: {found}. They are included, so the figures flatter it.\n")
        return items
    rest = of_other_patients(items, seen)
    if more := len(items) - len(seen) - len(rest):
        found += f", and on the patients of {more:,} more"
    if not rest:
        raise UsageError(
            f"{found}, so no figure would say how it does on others. Give other recordings, or "
            "pass --include-trained"
        )
    log.warning(f"Note: {found}. They are left out; --include-trained keeps them.\n")
    return rest


def _note_unknown(model: Model, items: Sequence[Labelled]) -> None:
    folders = {name for item in items if not item.recording for name in item.path.absolute().parts}
    if known := sorted(folders & set(model.provenance.get("databases", []))):
        unknown = "cut or resampled copies" if model.fingerprints else "this earlier checkpoint's"
        log.warning(
            f"Note: {model.name} was trained on records of {', '.join(known)}. None of these was "
            f"recognised, but {unknown} cannot be.\n"
        )
    elif not model.fingerprints:
        log.warning("Note: this checkpoint does not say which recordings it was trained on.\n")
