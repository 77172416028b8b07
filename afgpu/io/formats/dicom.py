"""DICOM waveforms. Nothing but the waveform sequence is parsed."""

import io
import re
from typing import Any, NamedTuple

import numpy as np

from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.containers import File, head_of
from afgpu.io.formats.libraries import guarded
from afgpu.io.recording import (
    Channel,
    ReadOptions,
    Samples,
    check_channel_count,
    check_unpacked_size,
    cut_short,
)

_WAVEFORMS, _DEFINITIONS, _DEFLATED = 0x54000100, 0x003A0200, b"1.2.840.10008.1.2.1.99"
_MOST_REMEMBERED, _MOST_REMEMBERED_BYTES = 64, 2**16
_remembered: dict[tuple[Any, ...], list["_Definition"]] = {}
_SAMPLES = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4"}
# SCP-ECG's numbers for the leads, with which the codes of SCPECG and MDC end.
_LEADS = {1: "I", 2: "II", 61: "III", 62: "aVR", 63: "aVL", 64: "aVF"} | {
    n + 2: f"V{n}" for n in range(1, 7)
}


def _first(dataset: Any, sequence: str, field: str) -> str:
    return next((str(item.get(field) or "") for item in dataset.get(sequence) or ()), "")


def _name(definition: Any) -> str:
    source = _first(definition, "ChannelSourceSequence", "CodeValue")
    code = re.fullmatch(r"(?:5\.6\.3-9-|2:)(\d+)", source)
    if code and int(code[1]) in _LEADS:
        return _LEADS[int(code[1])]
    meaning = _first(definition, "ChannelSourceSequence", "CodeMeaning")
    return re.sub(r"\s*\(.*\)", "", meaning) or str(definition.get("ChannelLabel") or "")


class _Definition(NamedTuple):
    name: str
    unit: str
    gain: float
    baseline: float


def _definition(item: Any) -> _Definition:
    sensitivity = item.get("ChannelSensitivity")
    gain = float(sensitivity or 1) * float(item.get("ChannelSensitivityCorrectionFactor") or 1)
    unit = _first(item, "ChannelSensitivityUnitsSequence", "CodeValue") if sensitivity else ""
    return _Definition(_name(item), unit, gain, float(item.get("ChannelBaseline") or 0))


def _definitions(group: Any) -> list[_Definition]:
    """Parsing them is most of a file's cost, and one cart's files repeat them byte for byte."""
    stored = group.get_item(_DEFINITIONS).value
    if not isinstance(stored, bytes) or len(stored) > _MOST_REMEMBERED_BYTES:
        return list(map(_definition, group[_DEFINITIONS].value))
    key = stored, group.original_encoding, str(group.original_character_set)
    if (found := _remembered.get(key)) is None:
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        found = _remembered[key] = list(map(_definition, group[_DEFINITIONS].value))
    return found


def _channel(
    definition: _Definition, digital: np.ndarray, fs: float, padding: Any, note: str
) -> Channel:
    def read(start: int, stop: int) -> Samples:
        with np.errstate(all="ignore"):
            scaled = digital[start:stop] * definition.gain + definition.baseline
            values = scaled.astype(np.float32)
        if padding is not None:
            values[digital[start:stop] == padding] = np.nan
        return values

    return Channel(definition.name, definition.unit, fs, len(digital), read, note=note)


def _channels(group: Any, order: str) -> list[Channel]:
    count, claimed = int(group.NumberOfWaveformChannels), int(group.NumberOfWaveformSamples)
    check_channel_count(count)
    if group.WaveformSampleInterpretation not in _SAMPLES:
        raise ReadError("its samples are companded, or of another kind that no ECG has")
    kind = np.dtype(order + _SAMPLES[group.WaveformSampleInterpretation])
    fs = float(group.SamplingFrequency)
    held = min(len(group.WaveformData) // (kind.itemsize * count), claimed)
    digital = np.frombuffer(group.WaveformData, kind, held * count).reshape(held, count)
    padding = group.get("WaveformPaddingValue")
    # Some carts name zero as padding, though it is an ordinary value.
    stated = isinstance(padding, bytes) and padding
    padding = (np.frombuffer(padding, kind, 1)[0] or None) if stated else None
    note = cut_short(held, claimed, fs)
    return [
        _channel(definition, own, fs, padding, note)
        for definition, own in zip(_definitions(group), digital.T, strict=True)
    ]


def _is_rhythm(group: Any) -> bool:
    label = str(group.get("MultiplexGroupLabel") or "")
    return not re.search(r"(?i)median|represent|average", label)


def read(file: File, options: ReadOptions) -> list[Channel]:
    import pydicom

    head = head_of(file, 1024)
    if re.search(rb"1\.2\.840\.10008\.(5\.1\.4\.1\.1\.(?!9\.)\d|1\.3\.10)", head):
        raise NotARecordingError("it is a DICOM image, document or index, and holds no waveform")
    # pydicom would inflate such a file whole, however large that is.
    check_unpacked_size(file.stat().st_size * (1000 if _DEFLATED in head else 1))
    with guarded("a DICOM file", "pydicom"):
        # From memory, so that a damaged length cannot make it allocate more than the file holds.
        stream = io.BytesIO(file.read_bytes())
        dataset = pydicom.dcmread(stream, force=True, specific_tags=[_WAVEFORMS])
        groups = [group for group in dataset[_WAVEFORMS].value if _is_rhythm(group)]
        if not groups:
            raise ReadError(
                "it holds no rhythm strip, and a median beat says nothing of the rhythm"
            )
        longest = max(groups, key=lambda g: g.NumberOfWaveformSamples / float(g.SamplingFrequency))
        return _channels(longest, ">" if dataset.original_encoding[1] is False else "<")
