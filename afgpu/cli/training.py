"""The commands train and download."""

import os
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
    teacher: Annotated[
        str | None, Option(metavar="NAME|FILE", help="Imitate this model's learned inputs.")
    ] = None,
    encoder: Annotated[str | None, Option(metavar="SIZE", help="small (default) or large.")] = None,
    labels: shared.Labels = None,
    epochs: shared.Epochs = None,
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
        Option(metavar="NAME|FILE", help="grid, kmeans, subtractive, expert, or a file of rules."),
    ] = None,
    membership: Annotated[
        str | None, Option(metavar="NAME", help="gaussian, bell or triangular.")
    ] = None,
    order: Annotated[int, Option(min=0, max=1, help="Constant (0) or linear (1) conclusions.")] = 1,
    inputs: Annotated[
        str | None, Option(metavar="A,B", help="Use only these of the model's inputs.")
    ] = None,
    published: Annotated[
        bool, Option("--published", help="SODS: take the paper's threshold.")
    ] = False,
    domain: shared.Domain = None,
    convention: shared.Convention = None,
    normalisation: shared.Normalisation = None,
    noise: Annotated[
        list[Path] | None, Option(metavar="PATH", help="Recorded noise to mix in.")
    ] = None,
    lead: shared.Lead = None,
    fs: shared.Rate = None,
    units: shared.Units = None,
    device: shared.Device = None,
    devices: Annotated[
        int, Option(metavar="N", min=1, help="GPUs or CPU processes, under DDP.")
    ] = 1,
    bfloat16: Annotated[
        bool, Option("--bfloat16", help="Train the networks in mixed precision.")
    ] = False,
    workers: Annotated[int, Option(metavar="N", min=0, help="Processes that prepare batches.")] = 0,
) -> None:
    """Train or fine-tune a model. Repeat the command to resume it."""
    from afgpu.analysis.memory import keep_freed_memory
    from afgpu.datasets.labels import find_labelled
    from afgpu.evaluation.splits import hold_out
    from afgpu.io.discover import find_sources
    from afgpu.io.recording import ReadOptions
    from afgpu.models.checkpoint import save
    from afgpu.models.designs import DESIGNS
    from afgpu.training import train as training
    from afgpu.training.options import TrainOptions

    keep_freed_memory()
    shared.check_output(out, *data, labels or "")
    work = out.with_name(f"{out.stem}-training")
    from_file = bool(model) and model not in DESIGNS and Path(str(model)).is_file()
    options = TrainOptions(
        model=model if model and not from_file else "default",
        init=init or (model if from_file else None),
        teacher=teacher,
        epochs=epochs,
        method=method,
        seed=seed,
        batch_size=batch_size,
        learning_rate=learning_rate,
        ridge=ridge,
        rules=rules,
        membership=membership,
        order=order,
        inputs=tuple(name.strip() for name in inputs.split(",")) if inputs else None,
        features=shared.given(
            encoder=encoder, domain=domain, convention=convention, normalisation=normalisation
        ),
        published=published,
        noise=tuple(source.path for source in find_sources(noise or [])),
        device=device,
        bfloat16=bfloat16,
        devices=devices,
        workers=workers,
        work=work,
        progress=sys.stdout.isatty(),
    )
    items, held_out = hold_out(find_labelled(data, labels), seed)
    first = int(os.environ.get("LOCAL_RANK", 0)) == 0  # under DDP, each process runs this command
    if first:
        print(f"Training on {counted(len(items), 'recording')}; {len(held_out):,} more calibrate.")
    trained = training.train(items, held_out, options, ReadOptions(lead, fs, units))
    if first:
        save(trained, out)
        training.tidy(work)
        print(f"Model: {out}" + f"\nLog:   {work / 'log.csv'}" * (work / "log.csv").is_file())


def download(
    name: Annotated[
        str,
        Argument(help="afdb, nsrdb, mitdb, iafdb, challenge-2017, ltafdb, aftdb, afpdb or nstdb."),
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
