"""Vital Recorder's files, which vitaldb reads: tracks of packets, each with its time."""

import gzip
import io
from contextlib import redirect_stdout

import numpy as np

from afgpu.io.containers import File, real_path
from afgpu.io.formats.libraries import guarded, optional
from afgpu.io.pieces import Piece, on_one_timeline
from afgpu.io.recording import MIN_FS, Channel, Contents, ReadOptions, check_unpacked_size
from afgpu.io.starts import unix_start


def read(file: File, options: ReadOptions) -> Contents:
    vitaldb, sets = optional("vitaldb"), []
    with guarded("a Vital Recorder file"), real_path(file) as path, redirect_stdout(io.StringIO()):
        with gzip.open(path) as stream:  # the library holds it whole
            while stream.read(2**24):
                check_unpacked_size(stream.tell())
        vital = vitaldb.VitalFile(str(path.resolve()))
        for track in (one for one in vital.trks.values() if one.srate >= MIN_FS):
            end_s = -np.inf
            for start_s, values in sorted(
                ((one["dt"], one["val"]) for one in track.recs), key=lambda one: one[0]
            ):
                if values.dtype.kind != "f":
                    missing = values == vitaldb.utils.FMT_NAN[track.fmt]
                    values = np.where(missing, np.nan, track.gain * values + track.offset)
                own = Channel.of(values, track.srate, track.name, track.unit)
                start_s = (
                    end_s if abs(start_s - end_s) < min(own.duration_s / 2, 0.2) else start_s
                )  # jitter
                sets.append([Piece(start_s, own)])
                end_s = start_s + own.duration_s
        channels, unread = on_one_timeline(sets)
    return Contents(channels, unix_start(vital.dtstart), unread)
