"""GE MUSE XML. It is read here, as ecgdatakit takes several times as long."""

import base64
import binascii
from xml.etree.ElementTree import Element

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.formats import markup
from afgpu.io.formats.carts import NO_RHYTHM_STRIP
from afgpu.io.pieces import Piece, on_one_timeline
from afgpu.io.recording import Channel, Contents, ReadOptions, Samples
from afgpu.io.starts import numbers_in, start_at

_WIDTHS = {1: "i1", 2: "<i2", 4: "<i4"}


def _lead(element: Element, fs: float) -> Channel:
    """Only a lead that is read is decoded."""
    text = element.findtext("WaveFormData") or ""
    width = markup.number(element, "LeadSampleSize", "2")
    gain = markup.number(element, "LeadAmplitudeUnitsPerBit", "1")
    length = markup.number(element, "LeadSampleCountTotal")
    if width not in _WIDTHS or not 0 <= length * width <= len(text):
        raise ReadError("it is damaged: a lead claims more samples than it holds")

    def read(start: int, stop: int) -> Samples:
        try:
            raw = base64.b64decode(text)
        except (binascii.Error, ValueError):
            raw = b""
        if len(raw) < length * width:
            raise ReadError("a lead's samples are damaged")
        with np.errstate(all="ignore"):
            digital = np.frombuffer(raw, _WIDTHS[int(width)], int(length))
            return digital[start:stop] * np.float32(gain)

    name, unit = ((element.findtext(tag) or "").strip() for tag in ("LeadID", "LeadAmplitudeUnits"))
    return Channel(name, unit, fs, int(length), read)


def _pieces(waveform: Element) -> list[Piece]:
    exponent = min(markup.number(waveform, "SampleExponent", "0"), 9)
    fs = markup.number(waveform, "SampleBase") * 10**exponent
    if not fs > 0:
        raise ReadError("its SampleBase is no sampling rate")
    start_ms = markup.number(waveform, "WaveformStartTime", "0")
    return [
        Piece((start_ms + markup.number(lead, "LeadTimeOffset", "0")) / 1000, _lead(lead, fs))
        for lead in waveform.iter("LeadData")
    ]


def read(file: File, options: ReadOptions) -> Contents:
    root = markup.parse(file)
    kinds = ((own, own.findtext("WaveformType") or "") for own in root.iter("Waveform"))
    if not (strips := [_pieces(own) for own, kind in kinds if kind.strip().lower() != "median"]):
        raise ReadError(NO_RHYTHM_STRIP)
    channels, unread = on_one_timeline(strips)
    day, clock = (
        numbers_in(root.findtext(f"TestDemographics/Acquisition{tag}")) for tag in ("Date", "Time")
    )
    return Contents(channels, start_at(day and (day[2], *day[:2]), clock), unread)  # MM-DD-YYYY
