"""Archives of any size for the benchmarks, made by repeating real Holter recordings."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

import afgpu
from scripts import datasets

FS, _STEPS_A_MILLIVOLT = 128, 200


def excerpts() -> list[Path]:
    return sorted(datasets.folder("holter-excerpts").glob("*.hea"))


def write_holter(path: Path, sources: Sequence[Path], hours: float) -> Path:
    """Two leads at 128 Hz, as Holter databases have them. Returns the header."""
    leads = [[lead.read(0, lead.length) for lead in afgpu.read(source).leads] for source in sources]
    digital = (_STEPS_A_MILLIVOLT * np.concatenate(leads, 1).T).round().astype("<i2")
    length = round(hours * 3600 * FS)
    np.resize(digital, (length, 2)).tofile(path.with_suffix(".dat"))
    signal = f"{path.stem}.dat 16 {_STEPS_A_MILLIVOLT}/mV 16 0 0 0 0 ECG"
    header = path.with_suffix(".hea")
    header.write_text(f"{path.stem} 2 {FS} {length}\n{signal}1\n{signal}2\n")
    return header


def linked_copies(folder: Path, headers: Sequence[Path], count: int) -> Path:
    """A folder for each copy, with links to a record's header and signal file."""
    for number in range(count):
        (own := folder / str(number)).mkdir()
        header = headers[number % len(headers)]
        for file in filter(Path.exists, map(header.with_suffix, (".hea", ".dat", ".mat"))):
            (own / file.name).symlink_to(file.resolve())
    return folder


def write_archive(folder: Path, count: int, hours_each: float) -> Path:
    """``count`` headers, which take turns among a signal file for each excerpt."""
    folder.mkdir(exist_ok=True)
    originals = [
        write_holter(folder / f"r{number}", [source], hours_each).read_bytes()
        for number, source in enumerate(excerpts()[:count])
    ]
    for number in range(len(originals), count):
        (folder / f"r{number}.hea").write_bytes(originals[number % len(originals)])
    return folder
