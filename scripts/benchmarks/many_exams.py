"""One file of many exams, in each layout: the whole command's time and memory.

python -m scripts.benchmarks.many_exams
"""

import tempfile
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

import afgpu
from afgpu.io.likeness import look_of
from afgpu.io.recording import Channel
from scripts import datasets
from scripts.arguments import parser_for
from scripts.benchmarks.processes import AFGPU, peak_megabytes, seconds_of
from scripts.markdown import print_table

FEW, MANY, FS, SAMPLES, TURNS = 10_000, 100_000, 300, 3000, 2


def exams(count: int) -> np.ndarray:
    """Ten seconds of each of 1,000 real recordings, in microvolts, over and over."""
    signals = (afgpu.read(one.path).signal for one in datasets.sources("cinc2017")[:1100])
    starts = (1000 * x[:SAMPLES] for x in signals if len(x) >= SAMPLES)
    rows = np.array([x for x in starts if look_of(Channel.of(x, FS)).is_ecg][:1000])
    return np.resize(rows.astype(np.int16), (count, SAMPLES))


def _hdf5(path: Path, arrays: dict[str, np.ndarray]) -> None:
    with h5py.File(path, "w") as file:
        file.update(arrays)


def _long(x: np.ndarray) -> pa.Table:
    subjects = np.arange(len(x), dtype=np.int32).repeat(SAMPLES)
    return pa.table({"subject": subjects, "ecg": x.ravel()})


def _lists(x: np.ndarray) -> pa.Table:
    return pa.table({"ecg": pa.FixedSizeListArray.from_arrays(x.ravel(), SAMPLES)})


LAYOUTS: dict[str, tuple[str, Callable[[Path, np.ndarray], object]]] = {
    "HDF5 stack": (".h5", lambda path, x: _hdf5(path, {"tracings": x[..., None]})),
    "HDF5 groups": (
        ".h5",
        lambda path, x: _hdf5(path, {f"{n}/ecg": own for n, own in enumerate(x)}),
    ),
    "NumPy rows": (".npy", np.save),
    "NumPy keys": (".npz", lambda path, x: np.savez(path, *x)),
    "Parquet lists": (".parquet", lambda path, x: parquet.write_table(_lists(x), path, 10_000)),
    "Parquet, long": (".parquet", lambda path, x: parquet.write_table(_long(x), path)),
    "CSV rows": (".csv", lambda path, x: np.savetxt(path, x, "%d", ",")),
    "CSV, long": (".csv", lambda path, x: csv.write_csv(_long(x), path)),
}


def _written(folder: Path, layout: str, x: np.ndarray) -> list[str | Path]:
    """The command that scores a new file of this layout."""
    suffix, write = LAYOUTS[layout]
    write(path := folder / f"{layout}{suffix}", x)
    return [*AFGPU, "score", path, "--fs", str(FS), "--out", folder / "out", "--overwrite"]


def main() -> None:
    rows, every = [], exams(MANY)
    with tempfile.TemporaryDirectory() as scratch:
        commands = [_written(Path(scratch), name, every[:FEW]) for name in LAYOUTS]
        seconds = np.min([list(map(seconds_of, commands)) for _ in range(TURNS)], 0)
        for name, command, own in zip(LAYOUTS, commands, seconds, strict=True):
            with tempfile.TemporaryDirectory() as other:
                sizes = map(peak_megabytes, (command, _written(Path(other), name, every)))
                rows.append([name, f"{own:.1f}", f"{own / seconds[0]:.2f}", *map(round, sizes)])
    print_table(
        ["Layout", f"Seconds for {FEW:,}", "Over the stack's", "Peak MB", f"Peak MB for {MANY:,}"],
        rows,
    )


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    main()
