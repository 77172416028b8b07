"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

PathList = Annotated[list[Path], Argument(metavar="PATH", help="Files, or folders to search.")]
Data = Annotated[
    list[Path], Argument(metavar="DATA", help="Labelled folders or files, or label tables.")
]
LabelFile = Annotated[
    Path | None, Option(metavar="FILE", help="A table of record and label, or of episodes.")
]
ModelName = Annotated[
    str | None,
    Option(
        "--model",
        metavar="NAME|FILE",
        help="default, transparent, rr, sods-mu, sods-omega, dwt-anfis, fb-teo-trees, or a file.",
    ),
]
DeviceName = Annotated[
    str | None, Option(metavar="NAME", help="cpu, cuda, cuda:N or mps. CUDA if it works.")
]
Lead = Annotated[str | None, Option(metavar="NAME", help="A lead's name, or its position from 0.")]
SamplingRate = Annotated[
    float | None, Option(metavar="HZ", help="The sampling rate of files that state none.")
]
Units = Annotated[
    str | None, Option(metavar="UNIT", help="V, mV or uV; for RR intervals, s or ms.")
]
Signals = Annotated[
    str | None,
    Option(
        metavar="KIND", help="Unnamed signals are leads, or exams. By default, their beats say."
    ),
]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="Of text files, such as cp1251. By default, detected.")
]
KeepIds = Annotated[
    bool, Option("--keep-ids", help="Keep the identifiers inside files, even names and dates.")
]
BeatsExtension = Annotated[
    str | None,
    Option(metavar="EXT", help="Use the beats in WFDB annotation files, not the signal."),
]
MinEpisode = Annotated[float, Option(metavar="S", min=0, help="The shortest episode, in seconds.")]
Flutter = Annotated[str, Option(metavar="HOW", help="Count flutter as other, or as af.")]
AFThreshold = Annotated[
    float | None,
    Option(metavar="P", help="Call AF from this probability. By default, the likeliest class."),
]
Join = Annotated[
    Path | None, Option(metavar="TABLE", help="Add this table's columns, by record name or path.")
]
BlankingDays = Annotated[
    int | None,
    Option(metavar="DAYS", min=0, help="Give each patient's first AF after so many days."),
]
BlankingFrom = Annotated[
    str | None, Option(metavar="COLUMN", help="The joined date that those days count from.")
]
Workers = Annotated[int | None, Option(metavar="N", min=1, help="Processes that read and score.")]
Parquet = Annotated[bool, Option("--parquet", help="Write the tables as Parquet too.")]
WriteAnnotations = Annotated[
    bool, Option("--annotations", help="Write WFDB rhythm and beat annotations too.")
]
Domain = Annotated[str | None, Option(metavar="NAME", help="SODS: time (default) or spectrum.")]
Convention = Annotated[
    str | None, Option(metavar="NAME", help="SODS derivatives: paper (default) or true.")
]
Normalisation = Annotated[
    str | None, Option(metavar="NAME", help="DWT: zscore (default), minmax or symmetric.")
]
EpochCount = Annotated[
    int | None, Option(metavar="N", min=1, help="By default, what suits the model.")
]
Seed = Annotated[int, Option(metavar="N", min=0, help="The same seed gives the same model.")]


LabelMapText = Annotated[
    str | None, Option(metavar="A=B,C=D", help="What your labels mean, such as 0=normal,1=af.")
]
Unlisted = Annotated[
    str | None,
    Option(metavar="LABEL", help="Of time that an episode table leaves out. By default, unknown."),
]
