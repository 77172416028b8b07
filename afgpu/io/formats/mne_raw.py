"""BrainVision and FIF files, which MNE reads."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.cells import read_text
from afgpu.io.clock import with_seams
from afgpu.io.containers import File, linked, real_path
from afgpu.io.formats.libraries import guarded, optional
from afgpu.io.leads import ecg_merit
from afgpu.io.recording import Channel, Contents, ReadOptions, Samples, check_channel_count
from afgpu.io.starts import written_start

_KIND, _VOLT = "a continuous BrainVision or FIF recording", 107  # FIF's code of the unit
_JOIN = re.compile("New Segment|boundary")


def companions(file: File) -> list[File]:
    if file.suffix.lower() != ".vhdr":
        return []
    names = re.findall(r"(?im)^ *(?:Data|Marker)File *[=:] *(.*\S)", read_text(file))
    return [linked(file, name) for name in names]


def read(file: File, options: ReadOptions) -> Contents:
    mne = optional("mne")
    with guarded(_KIND), real_path(file, *companions(file)) as path:
        raw = mne.io.read_raw(path, verbose="critical")
        if not all(own.resolve().is_relative_to(path.resolve().parent) for own in raw.filenames):
            raise ReadError("it names a file outside its own folder")
        raw = raw if isinstance(file, Path) else raw.load_data(verbose="critical")
        check_channel_count(len(kinds := raw.get_channel_types()))

    def samples(at: int, start: int, stop: int) -> Samples:
        with guarded(_KIND):
            return raw.get_data([at], start, stop, verbose="critical")[0].astype(np.float32)

    marks = zip(raw.annotations.onset - raw.first_time, raw.annotations.description, strict=True)
    joins = [at * raw.info["sfreq"] for at, text in marks if at > 0 and _JOIN.search(text)]
    channels = []
    for at, (name, kind) in enumerate(zip(raw.ch_names, kinds, strict=True)):
        name = f"ECG {name}" if kind == "ecg" and ecg_merit(name) is None else name
        unit = "V" if raw.info["chs"][at]["unit"] == _VOLT else kind.replace("misc", "")
        channels.append(
            Channel(name, unit, raw.info["sfreq"], int(raw.n_times), partial(samples, at))
        )
    return Contents(
        [with_seams(one, joins) for one in channels],
        raw.info["meas_date"] and written_start(str(raw.info["meas_date"])),
    )
