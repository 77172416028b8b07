"""Archives of any size for the benchmarks, made by repeating real Holter recordings."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

import afgpu
from scripts import datasets

FS, _STEPS_A_MILLIVOLT, _MISSING = 128, 200, -32768


def excerpts() -> list[Path]:
    return sorted(datasets.folder("holter-excerpts").glob("*.hea"))


def write_record(path: Path, millivolts: np.ndarray, fs: float, length: int) -> Path:
    """Write ``(leads, samples)`` as WFDB, repeated to ``length`` samples. Returns the header."""
    steps = (_STEPS_A_MILLIVOLT * millivolts.T).round().clip(_MISSING + 1, -_MISSING - 1)
    digital, leads = np.nan_to_num(steps, nan=_MISSING).astype("<i2"), len(millivolts)
    np.resize(digital, (length, leads)).tofile(path.with_suffix(".dat"))
    signal = f"{path.stem}.dat 16 {_STEPS_A_MILLIVOLT}/mV 16 0 0 0 0 ECG"
    lines = [
        f"{path.stem} {leads} {fs:.10g} {length}",
        *(f"{signal}{at + 1}" for at in range(leads)),
    ]
    header = path.with_suffix(".hea")
    header.write_text("\n".join(lines) + "\n")
    return header


def write_holter(path: Path, sources: Sequence[str | Path], hours: float) -> Path:
    """Join sources of one rate, with up to two leads, as Holters have. Returns the header."""
    recordings = [afgpu.read(source) for source in sources]
    length = round(hours * 3600 * (fs := recordings[0].fs))
    leads = [
        [lead.read(0, min(lead.length, length)) for lead in one.leads[:2] if lead.fs == fs]
        for one in recordings
    ]
    return write_record(path, np.concatenate(leads, 1), fs, length)


def linked_copies(folder: Path, headers: Sequence[Path], count: int) -> Path:
    """A folder for each copy, with links to a record's header and signal file."""
    for number in range(count):
        (own := folder / str(number)).mkdir(parents=True)
        header = headers[number % len(headers)]
        for file in filter(Path.exists, map(header.with_suffix, (".hea", ".dat", ".mat"))):
            (own / file.name).symlink_to(file.resolve())
    return folder


def write_archive(
    folder: Path, count: int, hours_each: float, sources: Sequence[Path] = ()
) -> Path:
    """``count`` headers, which take turns among a signal file for each source, or each excerpt."""
    folder.mkdir(exist_ok=True)
    originals = [
        write_holter(folder / f"r{number}", [source], hours_each).read_bytes()
        for number, source in enumerate((sources or excerpts())[:count])
    ]
    for number in range(len(originals), count):
        (folder / f"r{number}.hea").write_bytes(originals[number % len(originals)])
    return folder
