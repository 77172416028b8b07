"""The commands train and download."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from afgpu.cli import arguments as shared
from afgpu.cli.printing import counted, exit_if_failed, progress
from afgpu.errors import ReadError


def train(
    data: shared.Data,
    out: Annotated[Path, Option(metavar="FILE", help="The checkpoint to write.")],
    model: shared.ModelName = None,
    init: Annotated[str | None, Option(metavar="NAME|FILE", help="Fine-tune this model.")] = None,
    labels: shared.LabelFile = None,
    label_map: shared.LabelMapText = None,
    classes: Annotated[
        str | None, Option(metavar="A,B", help="Classes of your own, such as normal,af,flutter.")
    ] = None,
    unlisted: shared.Unlisted = None,
    epochs: shared.EpochCount = None,
    method: Annotated[str, Option(metavar="NAME", help="hybrid or backprop.")] = "hybrid",
    seed: shared.Seed = 0,
    batch_size: Annotated[
        int, Option(metavar="N", min=1, help="Signals in a batch, over all devices.")
    ] = 32,
    learning_rate: Annotated[
        float | None, Option(metavar="X", min=0, help="The peak step size.")
    ] = None,
    ridge: Annotated[
        float | None, Option(metavar="X", min=0, help="The penalty on the consequents.")
    ] = None,
    rules: Annotated[
        str | None,
        Option(
            metavar="N|NAME|FILE", help="N clusters, grid, kmeans, subtractive, expert, or a file."
        ),
    ] = None,
    membership: Annotated[
        str | None, Option(metavar="NAME", help="gaussian, bell or triangular.")
    ] = None,
    order: Annotated[int, Option(min=0, max=1, help="Constant (0) or linear (1) conclusions.")] = 1,
    inputs: Annotated[
        str | None, Option(metavar="A,B", help="Use only these of the model's inputs.")
    ] = None,
    findings: Annotated[
        str | None, Option(metavar="A,B", help="Findings by name; ... stands for the model's own.")
    ] = None,
    learn: Annotated[
        str | None, Option(metavar="A,B", help="Let default's filters or wavelets learn too.")
    ] = None,
    domain: shared.Domain = None,
    convention: shared.Convention = None,
    normalisation: shared.Normalisation = None,
    noise: Annotated[
        list[Path] | None, Option(metavar="PATH", help="Recorded noise to mix in.")
    ] = None,
    lead: shared.Lead = None,
    fs: shared.SamplingRate = None,
    units: shared.Units = None,
    encoding: shared.Encoding = None,
    device: shared.DeviceName = None,
    devices: Annotated[
        int, Option(metavar="N", min=1, help="GPUs or CPU processes, under DDP.")
    ] = 1,
    bfloat16: Annotated[
        bool, Option("--bfloat16", help="Train the networks in mixed precision.")
    ] = False,
    workers: Annotated[int, Option(metavar="N", min=0, help="Processes that prepare batches.")] = 0,
    cache: Annotated[
        Path | None, Option(metavar="DIR", help="Keep the prepared signals here, for other runs.")
    ] = None,
) -> None:
    """Train or fine-tune a model. Repeat the command to resume it."""
    options = dict(locals())
    from afgpu.api.training import train
    from afgpu.batching.process import keep_freed_memory, keep_kernels

    keep_freed_memory()
    keep_kernels()
    train(**options, progress=sys.stdout.isatty())


def download(
    name: Annotated[
        str,
        Argument(
            help="afdb, nsrdb, mitdb, iafdb, challenge-2017, ltafdb, aftdb, afpdb, nstdb, svdb, "
            "cudb, edb, nsr2db, ludb, ptb-xl or ecg-arrhythmia."
        ),
    ],
    folder: Annotated[Path, Argument(metavar="DIR", help="Where its files go.")],
    record: Annotated[
        list[str] | None, Option(metavar="NAME", help="Only this record; may be repeated.")
    ] = None,
    mirror: Annotated[
        str | None, Option(metavar="URL", help="A server laid out like physionet.org/files.")
    ] = None,
) -> None:
    """Fetch a PhysioNet database, and check it. Repeat the command to resume it."""
    from afgpu.datasets.download import PHYSIONET, database_url, fetch, list_files

    url = database_url(name, mirror or PHYSIONET)
    files, failures = list_files(url, record or ()), []
    for file, digest in progress(files.items(), len(files), "Downloading"):
        try:
            fetch(url, file, digest, folder)
        except ReadError as error:
            failures.append(str(error))
    print(f"{counted(len(files) - len(failures), 'file')} of {name} checked and in {folder}.")
    exit_if_failed(failures)
