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


def without_trained(
    model: Model, items: list[Labelled], seen: set[Labelled], include_trained: bool
) -> list[Labelled]:
    """Leave out the recordings ``seen`` in training, unless told not to, and say so."""
    if not seen:
        _note_unknown(model, items)
        return items
    found = f"{model.name} was trained on {len(seen):,} of these {len(items):,} recordings"
    if include_trained:
        log.warning(f"Note: {found}. They are included, so the figures flatter it.\n")
        return items
    if not (rest := [item for item in items if item not in seen]):
        raise UsageError(
            f"{found}, so no figure would say how it does on others. Give other recordings, or "
            "pass --include-trained"
        )
    patients = {item.patient for item in seen}
    akin = sum(item.patient in patients for item in rest)
    of_same = f" {akin:,} of the rest are of the same patients, and flatter it." if akin else ""
    log.warning(f"Note: {found}. They are left out; --include-trained keeps them.{of_same}\n")
    return rest


def _note_unknown(model: Model, items: Sequence[Labelled]) -> None:
    folders = {name for item in items if not item.recording for name in item.path.absolute().parts}
    if akin := sorted(folders & set(model.provenance.get("databases", []))):
        unknown = "cut or resampled copies" if model.fingerprints else "this earlier checkpoint's"
        log.warning(
            f"Note: {model.name} was trained on records of {', '.join(akin)}. None of these was "
            f"recognised, but {unknown} cannot be.\n"
        )
    elif not model.fingerprints:
        log.warning("Note: this checkpoint does not say which recordings it was trained on.\n")
