"""The options that several commands share."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from afgpu.errors import UsageError

Paths = Annotated[list[Path], Argument(metavar="PATH", help="Files, or folders to search.")]
Data = Annotated[
    list[Path], Argument(metavar="DATA", help="Labelled folders or files, or label tables.")
]
Labels = Annotated[
    Path | None, Option(metavar="FILE", help="A table of record, label and, if known, patient.")
]
ModelName = Annotated[
    str | None,
    Option(
        "--model",
        metavar="NAME|FILE",
        help="default, transparent, rr, encoder, sods-mu, sods-omega, dwt-anfis, fb-teo-trees, "
        "or a file.",
    ),
]
Device = Annotated[
    str | None, Option(metavar="NAME", help="cpu, cuda or cuda:N. CUDA if there is one.")
]
Lead = Annotated[str | None, Option(metavar="NAME", help="A lead's name, or its position from 0.")]
Rate = Annotated[
    float | None, Option(metavar="HZ", help="The sampling rate of files that state none.")
]
Units = Annotated[
    str | None, Option(metavar="UNIT", help="V, mV or uV; for RR intervals, s or ms.")
]
BeatsExtension = Annotated[
    str | None,
    Option(metavar="EXT", help="Use the beats in WFDB annotation files, not the signal."),
]
MinEpisode = Annotated[float, Option(metavar="S", min=0, help="The shortest episode, in seconds.")]
Workers = Annotated[int | None, Option(metavar="N", min=1, help="Threads that read and score.")]
Parquet = Annotated[bool, Option("--parquet", help="Write the tables as Parquet too.")]
Annotations = Annotated[
    bool, Option("--annotations", help="Write WFDB rhythm and beat annotations too.")
]
Domain = Annotated[str | None, Option(metavar="NAME", help="SODS: time (default) or spectrum.")]
Convention = Annotated[
    str | None, Option(metavar="NAME", help="SODS derivatives: paper (default) or true.")
]
Normalisation = Annotated[
    str | None, Option(metavar="NAME", help="DWT: zscore (default), minmax or symmetric.")
]
Epochs = Annotated[int | None, Option(metavar="N", min=1, help="By default, what suits the model.")]
Seed = Annotated[int, Option(metavar="N", min=0, help="The same seed gives the same model.")]


def given(**settings: str | None) -> dict[str, str]:
    return {name: value for name, value in settings.items() if value is not None}


def check_output(out: Path, *inputs: str | Path) -> None:
    """Refuse a file to write that is a folder, or is one of the command's inputs."""
    if out.is_dir():
        raise UsageError(f"{out} is a folder; --out names a file")
    if out.exists() and any(os.path.exists(path) and out.samefile(path) for path in inputs):
        raise UsageError(f"{out} is also an input; choose another --out")
