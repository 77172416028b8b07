"""What the public databases' files do not say about themselves. Each is known by its folder."""

from pathlib import Path


def _is_in(path: Path, *databases: str) -> bool:
    return path.absolute().parent.name.startswith(databases)


def hides_af(path: Path) -> bool:
    """These records type each beat but mark no rhythms, and some hold AF."""
    return _is_in(path, "svdb")


def marks_only_fibrillation(path: Path) -> bool:
    """These records mark ventricular fibrillation. Every beat is N, whatever it was."""
    return _is_in(path, "cudb")
