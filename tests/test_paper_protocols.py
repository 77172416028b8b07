"""The papers' protocols run to the end on simulated stand-ins, fetched from a loopback server."""

import subprocess
import sys

import numpy as np
import pytest
import wfdb

from afgpu.datasets.simulate import simulate
from helpers import ROOT, labelled_folder, record
from loopback import physionet


def annotated(path, af=(), bpm=72):
    signal, beats = simulate(300, 250, af, bpm=bpm)
    record(path, signal)
    marks = [
        (0, "+", "(N"),
        *((t, "N", "") for t in beats),
        *((start, "+", "(AFIB") for start, _ in af),
    ]
    times, symbols, texts = zip(*sorted(marks), strict=True)
    samples = (250 * np.array(times)).astype(int)
    wfdb.wrann(
        path.name, "atr", samples, list(symbols), aux_note=list(texts), write_dir=str(path.parent)
    )


@pytest.mark.slow
def test_each_protocol_runs_on_downloaded_records(cli, tmp_path):
    served = tmp_path / "served"
    annotated(served / "afdb/04126", [(150, 300)])
    annotated(served / "nsrdb/16265")
    annotated(served / "iafdb/iaf1_afw", [(1, 300)])
    for bpm in (45, 75, 130):
        annotated(served / f"mitdb/{bpm}", bpm=bpm)
    labels = labelled_folder(served / "challenge-2017/training", 20, 6) / "labels.csv"
    labels.rename(served / "challenge-2017/REFERENCE-v3.csv")
    databases = {
        folder.name: {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*.*")}
        for folder in served.iterdir()
    }
    with physionet(databases) as (url, _):
        for name in databases:
            cli("download", name, tmp_path / "got" / name, "--mirror", url)
    script = [sys.executable, "-m", "scripts.accuracy.paper_protocols", tmp_path / "got"]
    done = subprocess.run(script, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    for expected in ("| dmu_dt | fitted |", "| lead 1 | midpoint |", "| 180 |", "20 recordings"):
        assert expected in done.stdout
