"""What the public databases' files do not say about themselves. Each is known by its folder."""

import re
from pathlib import Path


def _is_in(path: Path, *databases: str) -> bool:
    return path.absolute().parent.name.startswith(databases)


def own_patient(path: Path) -> str:
    """A record is taken for a patient, but for the pairs and excerpts that databases document."""
    folder, name = path.absolute().parent, path.stem
    if folder.name == "x_mitdb":
        folder, name = folder.parent, name.removeprefix("x_")
    if name == "202" and (folder.name.startswith(("mitdb", "mit-bih")) or "mitdb" in folder.parts):
        name = "201"
    elif folder.name.startswith("afpdb") and (pair := re.fullmatch(r"([np])(\d\d)c?", name)):
        name = f"{pair[1]}{(int(pair[2]) + 1) // 2}"
    return f"{folder}/{name}"


def hides_af(path: Path) -> bool:
    """These records type each beat but mark no rhythms, and some hold AF."""
    return _is_in(path, "svdb")


def marks_only_ventricular(path: Path) -> bool:
    """These records mark ventricular rhythms. Their other marks say little of a beat or of AF."""
    return _is_in(path, "cudb", "vfdb")
