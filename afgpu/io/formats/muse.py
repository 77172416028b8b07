"""GE MUSE XML. It is read here, as ecgdatakit takes several times as long."""

import base64
import binascii
from xml.etree.ElementTree import Element

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.formats import markup
from afgpu.io.recording import Channel, ReadOptions, Samples

_WIDTHS = {1: "i1", 2: "<i2", 4: "<i4"}


def _number(element: Element, tag: str, default: str = "") -> float:
    try:
        return float((element.findtext(tag) or default).replace(",", "."))
    except ValueError:
        raise ReadError(f"its {tag} is missing, or is not a number") from None


def _lead(element: Element, fs: float) -> Channel:
    """Only a lead that is read is decoded."""
    text, width = element.findtext("WaveFormData") or "", _number(element, "LeadSampleSize", "2")
    gain = _number(element, "LeadAmplitudeUnitsPerBit", "1")
    length = _number(element, "LeadSampleCountTotal")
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


def read(file: File, options: ReadOptions) -> list[Channel]:
    for waveform in markup.parse(file).iter("Waveform"):
        if (waveform.findtext("WaveformType") or "").strip().lower() == "rhythm":
            exponent = min(_number(waveform, "SampleExponent", "0"), 9)
            fs = _number(waveform, "SampleBase") * 10**exponent
            return [_lead(element, fs) for element in waveform.iter("LeadData")]
    raise ReadError("it holds no rhythm strip, and a median beat says nothing of the rhythm")
