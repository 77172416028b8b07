"""WAV files. One at an audio rate is averaged down to a rate that an ECG needs."""

import math
import re
from functools import partial

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.formats.libraries import guarded
from afgpu.io.recording import (
    MAX_FS,
    Channel,
    Contents,
    ReadOptions,
    Samples,
    check_channel_count,
    cut_short,
)

_AVERAGED_FS = 1000


def read(file: File, options: ReadOptions) -> Contents:
    import soundfile

    with guarded("a WAV file"), file.open("rb") as stream:
        info = soundfile.info(stream)
    check_channel_count(info.channels)
    step = math.ceil(info.samplerate / _AVERAGED_FS) if info.samplerate > MAX_FS else 1
    sizes = re.search(r"data : (\d+) \(should be (\d+)\)", info.extra_info)
    claimed = info.frames * int(sizes[1]) // max(int(sizes[2]), 1) if sizes else 0
    note = cut_short(info.frames, claimed, info.samplerate)

    def samples(channel: int, start: int, stop: int) -> Samples:
        try:
            with file.open("rb") as stream:
                count, first = (stop - start) * step, start * step
                data, _ = soundfile.read(stream, count, first, dtype="float32", always_2d=True)
            with np.errstate(all="ignore"):
                return data[:, channel].reshape(stop - start, step).mean(1)
        except (RuntimeError, ValueError):
            raise ReadError("its samples are damaged") from None

    fs, length = info.samplerate / step, info.frames // step
    reads = (partial(samples, at) for at in range(info.channels))
    return Contents([Channel("", "", fs, length, read, note) for read in reads])
