"""EEGLAB's MATLAB files. They are not left to MNE, as its SciPy crashes on a damaged one."""

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.clock import with_seams
from afgpu.io.containers import File, beside
from afgpu.io.formats import matlab
from afgpu.io.formats.libraries import guarded
from afgpu.io.recording import (
    Channel,
    Contents,
    ReadOptions,
    check_channel_count,
    check_unpacked_size,
)


def companions(file: File) -> list[File]:
    return [beside(file, f"{file.stem}.fdt")]


def read(file: File, options: ReadOptions) -> Contents:
    own = {key.removeprefix("EEG/"): value for key, value in matlab.parsed(file).arrays.items()}
    with guarded("an EEGLAB file, with its .fdt file if it names one"):
        check_channel_count(count := int(own["nbchan"].item()))
        if own["trials"].item() > 1:
            raise ReadError("it is cut into epochs; give the continuous recording")
        if (data := own["data"]).dtype.kind == "U":
            check_unpacked_size((samples := companions(file)[0]).stat().st_size)
            data = np.frombuffer(samples.read_bytes(), "<f4").reshape(-1, count).T
        names = [
            str(own[key].squeeze())
            for key in own
            if key.startswith("chanlocs/") and key.endswith("/labels")
        ]
        cuts = (
            key for key in own if key.startswith("event/") and own[key].tolist() == ["boundary"]
        )
        joins = [own[key.removesuffix("type") + "latency"].item() for key in cuts]
        rows = zip(data.reshape(count, -1), names or [""] * count, strict=True)
        channels = [Channel.of(row, float(own["srate"].item()), name, "uV") for row, name in rows]
    return Contents([with_seams(one, joins) for one in channels])
