"""The command review."""

import os
import signal
import sys
import threading
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from afgpu.cli import arguments as shared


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
    model: shared.ModelName = None,
    lead: shared.Lead = None,
    fs: shared.Rate = None,
    units: shared.Units = None,
    signals: shared.Signals = None,
    beats: shared.BeatsExtension = None,
    min_episode: shared.MinEpisode = 30.0,
    device: shared.Device = None,
) -> None:
    """Look at every beat in a browser, and correct the calls."""
    from afgpu.analysis.options import ScoreOptions
    from afgpu.io.recording import ReadOptions
    from afgpu.review.server import opened_desk, serve

    reading = ReadOptions.given(lead, fs, units, signals)
    options = ScoreOptions(model, reading, beats, min_episode, device or "cpu")
    with opened_desk(path, out, options) as desk:

        def announce(address: str) -> None:
            print(address)
            print(
                f"Corrections are saved to {desk.corrections.path}. Stop with Ctrl+C.", flush=True
            )
            if not no_browser:
                _open_browser(address)

        signal.signal(signal.SIGTERM, signal.default_int_handler)  # to remove temporary files
        serve(desk, port, announce)
