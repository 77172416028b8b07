"""Arguments and printing. Commands import what they need when they run, so --help is quick."""

import errno
import gc
import io
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from afgpu import __version__
from afgpu.cli import checking, evaluating, features, models, reviewing, scoring, training
from afgpu.errors import AfgpuError, UsageError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (
    *(scoring.demo, scoring.score, scoring.merge, scoring.report, reviewing.review),
    reviewing.correct,
    *(training.train, evaluating.evaluate, models.rules, models.export),
    *(features.features, features.compare, training.download, checking.check),
):
    app.command()(_command)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"afgpu {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version.")
    ] = False,
) -> None:
    """Find atrial fibrillation in ECG recordings, and show why.

    Research software, not a medical device.
    """


@contextmanager
def _printing_the_log() -> Iterator[None]:
    log, printer = logging.getLogger("afgpu"), logging.StreamHandler(sys.stdout)
    level, propagates = log.level, log.propagate
    log.setLevel(logging.INFO)
    log.addHandler(printer)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(printer)
        log.setLevel(level)
        log.propagate = propagates


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 when done, 1 if some input failed, 2 for wrong usage, and 143 if stopped."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), _printing_the_log():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            app(arguments, prog_name="afgpu")
        except AfgpuError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, UsageError) else 1)
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            advice = "; make room, and the same command will carry on" if full else ""
            place, cause = error.filename or "cannot write", error.strerror or error
            print(f"error: {place}: {cause}{advice}", file=sys.stderr)
            sys.exit(1)


def run() -> None:
    """The program. Its objects are left to the system, as freeing torch's takes half a second."""
    try:
        main()
    finally:
        gc.freeze()
