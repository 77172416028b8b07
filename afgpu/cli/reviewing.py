"""The commands review and correct."""

import os
import signal
import sys
import threading
from pathlib import Path
from typing import Annotated
from urllib.parse import urlencode

from typer import Argument, Option

from afgpu.cli import arguments as shared
from afgpu.cli.printing import counted


def _open_browser(address: str) -> None:
    """Without a screen, a text browser would take over the terminal."""
    import webbrowser

    if sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & set(os.environ):
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()


def review(
    path: Annotated[Path, Argument(help="A recording, or a results folder.")],
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="The corrections. By default corrections.csv, in the results folder or else here.",
        ),
    ] = None,
    port: Annotated[
        int, Option(metavar="N", min=0, max=65535, help="By default, any that is free.")
    ] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
    reviewer: Annotated[
        str, Option(metavar="NAME", help="Keep this name with each correction.", show_default=False)
    ] = "",
    record: Annotated[
        str | None, Option(metavar="NAME", help="Open at this recording of the folder.")
    ] = None,
    model: shared.ModelName = None,
    lead: shared.Lead = None,
    fs: shared.SamplingRate = None,
    units: shared.Units = None,
    signals: shared.Signals = None,
    encoding: shared.Encoding = None,
    beats: shared.BeatsExtension = None,
    min_episode: shared.MinEpisode = 30.0,
    flutter: shared.Flutter = "other",
    threshold: shared.AFThreshold = None,
    device: shared.DeviceName = None,
) -> None:
    """Look at every beat in a browser, and correct the calls."""
    from afgpu.analysis.options import ScoreOptions
    from afgpu.io.recording import ReadOptions
    from afgpu.review.server import opened_review, serve

    reading = ReadOptions.given(lead, fs, units, signals=signals, encoding=encoding)
    options = ScoreOptions(
        model, reading, beats, min_episode, device or "cpu", flutter=flutter, threshold=threshold
    )
    with opened_review(path, out, options, reviewer) as service:
        place = "#" + urlencode({"record": service.name_of(record)}) if record else ""

        def announce(address: str) -> None:
            print(address + place)
            print(
                f"Corrections are saved to {service.results.file.path}. Stop with Ctrl+C.",
                flush=True,
            )
            if not no_browser:
                _open_browser(address + place)

        signal.signal(signal.SIGTERM, signal.default_int_handler)  # to remove temporary files
        serve(service, port, announce)


def correct(
    results: Annotated[Path, Argument(help="A results folder.")],
    corrections: Annotated[
        Path | None, Option(metavar="FILE", help="By default, the folder's corrections.csv.")
    ] = None,
    blanking: shared.BlankingDays = None,
    blanking_from: shared.BlankingFrom = None,
    parquet: shared.Parquet = False,
) -> None:
    """Write the tables as they are corrected, to corrected/ in the results folder."""
    from afgpu.archive.corrected import CorrectedFolder
    from afgpu.datasets.follow_up import Blanking

    folder = CorrectedFolder(results, corrections)
    folder.check_corrections()
    folder.write(Blanking.given(blanking, blanking_from), parquet)
    records = folder.folder.records()
    reviewed = counted(len(set(folder.file.by_record).intersection(records)), "recording")
    *files, last = (f"{name}.csv" for name in folder.tables().columns)
    print(f"Applied {folder.file.path} to {reviewed} of {len(records):,}.")
    print(f"Corrected results: {os.path.join(folder.out, ', '.join(files))} and {last}")
