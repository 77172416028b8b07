"""The formats of ECG carts that ecgdatakit reads for us."""

from dataclasses import replace
from importlib import import_module

from afgpu.errors import ReadError
from afgpu.io.containers import File, real_path
from afgpu.io.formats.libraries import guarded
from afgpu.io.recording import Channel, check_channel_count, check_unpacked_size

_FAULTS = {
    "its checksum is wrong, so it may be damaged": ("crc", "checksum"),
    "it is cut short, or lacks some samples": ("truncat", "shorter", "missing sample", "ended"),
}


def read_with(module: str, parser: str, kind: str, file: File) -> list[Channel]:
    """The rhythm leads. Median beats, and all that the file says of the patient, are dropped."""
    check_unpacked_size(8 * file.stat().st_size)  # a byte may become a float64
    with guarded(kind, "ecgdatakit") as caught, real_path(file) as path:
        parsers = import_module(f"ecgdatakit.parsing.parsers.{module}")
        record = getattr(parsers, parser)().parse(path)
        leads = [
            lead.to_physical() if lead.resolution and lead.resolution_unit else lead
            for lead in record.leads
        ]
    if not leads:
        raise ReadError("it holds no rhythm strip, and a median beat says nothing of the rhythm")
    check_channel_count(len(leads))
    said = " ".join(str(warning.message) for warning in caught).lower()
    note = "; ".join(text for text, words in _FAULTS.items() if any(word in said for word in words))
    units = ("" if lead.is_raw else lead.units for lead in leads)
    return [
        replace(Channel.of(lead.samples, float(lead.sampling_rate), lead.label, unit), note=note)
        for lead, unit in zip(leads, units, strict=True)
    ]
