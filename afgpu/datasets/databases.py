"""What the public databases' files do not say about themselves. Each is known by its folder."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from afgpu.datasets import ptbxl
from afgpu.errors import ReadError
from afgpu.io.discover import Source

_WITH_PAIRS = "mitdb", "mit-bih-arrhythmia", "x_mitdb", "afpdb"
_FIRST_OF_NINGBO = "JS10647"


def _is_in(path: Path, *databases: str) -> bool:
    return path.absolute().parent.name.startswith(databases)


def own_patient(path: Path) -> str:
    """Return a record's patient: itself, but for the pairs and excerpts that databases document."""
    folder, name = path.absolute().parent, path.stem
    if folder.name == "x_mitdb":
        folder, name = folder.parent, name.removeprefix("x_")
    if name == "202" and (folder.name.startswith(("mitdb", "mit-bih")) or "mitdb" in folder.parts):
        name = "201"
    elif folder.name.startswith("afpdb") and (pair := re.fullmatch(r"([np])(\d\d)c?", name)):
        name = f"{pair[1]}{(int(pair[2]) + 1) // 2}"
    return f"{folder}/{name}"


def known_patients(sources: Sequence[Source]) -> dict[str, str]:
    """The patient of each record that is of PTB-XL, or of a database that documents its pairs."""
    headers = [source for source in sources if source.path.endswith(".hea")]
    folders = {own: Path(own).absolute() for own in {os.path.dirname(one.path) for one in headers}}
    of_ptbxl: dict[str, str] = {}
    for root in {above for own in folders.values() for above in (own, *own.parents[:2])}:
        with suppress(ReadError, OSError):
            of_ptbxl |= ptbxl.patients_by_exam(root / ptbxl.TABLE_NAME)
    paired = {own for own, folder in folders.items() if _is_in(folder / "a", *_WITH_PAIRS)}
    found = {}
    for record, path in headers if of_ptbxl or paired else ():
        folder, name = os.path.split(path)
        if folder in paired:
            found[record] = "/".join(Path(own_patient(Path(path))).parts[-2:])
        elif patient := of_ptbxl.get(re.sub(r"_[lh]r\.hea$", "", name)):
            found[record] = patient
    return found


def files_af_as_flutter(path: Path) -> bool:
    """Return whether a record is one of Ningbo's, whose code for flutter is given to AF too."""
    return bool(re.fullmatch(r"JS\d{5}", path.stem)) and path.stem >= _FIRST_OF_NINGBO


def hides_af(path: Path) -> bool:
    """Return whether a record types each beat but marks no rhythms, though it may hold AF."""
    return _is_in(path, "svdb")


def marks_only_ventricular(path: Path) -> bool:
    """Return whether a record's annotations are reliable only for ventricular rhythms."""
    return _is_in(path, "cudb", "vfdb")
