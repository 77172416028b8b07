"""What the formats of ECG carts share, and those of them that ecgdatakit reads for us."""

import re
from importlib import import_module
from typing import Any

from afgpu.errors import ReadError
from afgpu.io.containers import File, real_path
from afgpu.io.formats.libraries import guarded
from afgpu.io.pieces import Piece, on_one_timeline
from afgpu.io.recording import Channel, Contents, check_channel_count, check_unpacked_size
from afgpu.io.starts import written_start

NO_RHYTHM_STRIP = "it holds no rhythm strip, and a median beat says nothing of the rhythm"
WRONG_CHECKSUM = "its checksum is wrong, so it may be damaged"
# SCP-ECG's numbers for the leads, which DICOM and MFER use too.
SCP_LEADS = {1: "I", 2: "II", 61: "III", 62: "aVR", 63: "aVL", 64: "aVF", 16: "X", 17: "Y", 18: "Z"}
SCP_LEADS |= {n + 2: f"V{n}" for n in range(1, 8)} | {n + 8: f"V{n}R" for n in range(3, 8)}
SCP_LEADS |= {19: "CC5", 20: "CM5", 65: "-aVR", 66: "V8", 67: "V9", 68: "V8R", 69: "V9R"}
SCP_LEADS |= {70: "Nehb D", 71: "Nehb A", 72: "Nehb J"}
# The library's warnings may quote personal details, so each is put in words of our own.
_HARMLESS = r"median|representative|repbeats|reference beat|section [14]\b|unscaled|raw adc"
_MEANINGS = {
    r"crc|checksum": WRONG_CHECKSUM,
    r"section 12": "left out: its long-term rhythm data (section 12), which is not supported",
    _HARMLESS: "",
    r"truncat|shorter|missing sample|ended|length": "it is cut short, or lacks some samples",
    r"": "left out: perhaps a part of it, of which ecgdatakit warned",
}
_FEATURES = "bimodal compression|long-term rhythm data|compression|encoding|different sample rates"


def _meaning(warning: Any) -> str:
    if issubclass(warning.category, DeprecationWarning | ResourceWarning | FutureWarning):
        return ""
    said = str(warning.message).lower()
    return next(words for pattern, words in _MEANINGS.items() if re.search(pattern, said))


def _parsed(module: str, parser: str, file: File) -> Any:
    from ecgdatakit.exceptions import UnsupportedFormatError

    parsers = import_module(f"ecgdatakit.parsing.parsers.{module}")
    try:
        with real_path(file) as path:
            return getattr(parsers, parser)().parse(path)
    except UnsupportedFormatError as error:
        feature = re.search(_FEATURES, str(error).lower())
        what = feature[0] if feature else "version or layout"
        raise ReadError(f"its {what} is not supported; export it in another format") from None


def _piece(lead: Any, interval_us: int | None) -> Piece:
    """The library rounds the rate, but keeps the interval and where each lead starts."""
    fs = 1e6 / interval_us if interval_us else float(lead.sampling_rate)
    start_s = (int(lead.annotations.get("start_sample", 1)) - 1) / fs
    lead = lead.to_physical() if lead.resolution and lead.resolution_unit else lead
    return Piece(
        start_s, Channel.of(lead.samples, fs, lead.label, "" if lead.is_raw else lead.units)
    )


def read_with(module: str, parser: str, kind: str, file: File) -> Contents:
    """The rhythm leads. Median beats, and all that the file says of the patient, are dropped."""
    check_unpacked_size(8 * file.stat().st_size)  # a byte may become a float64
    with guarded(kind, "ecgdatakit") as caught:
        record = _parsed(module, parser, file)
        if not record.leads:
            raise ReadError(NO_RHYTHM_STRIP)
        check_channel_count(len(record.leads))
        interval_us = record.raw_metadata.get("rhythm_sample_interval_us")
        channels, unread = on_one_timeline([[_piece(lead, interval_us) for lead in record.leads]])
    start = written_start(str(record.recording.date or ""))
    return Contents(channels, start, unread, tuple(map(_meaning, caught)))
