"""DICOM waveforms. Nothing is parsed but the waveform sequence and its time."""

import io
import re
from typing import Any, NamedTuple

import numpy as np

from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.containers import File, head_of
from afgpu.io.formats.carts import NO_RHYTHM_STRIP, SCP_LEADS
from afgpu.io.formats.libraries import guarded
from afgpu.io.pieces import Piece, on_one_timeline
from afgpu.io.recording import (
    Channel,
    Contents,
    ReadOptions,
    Samples,
    Start,
    check_channel_count,
    check_unpacked_size,
    cut_short,
)
from afgpu.io.starts import written_start

_WAVEFORMS, _DEFINITIONS, _DEFLATED = 0x54000100, 0x003A0200, b"1.2.840.10008.1.2.1.99"
_TIMES, _HEAD_BYTES = (0x00080023, 0x0008002A, 0x00080033), 2**18
# The tag (0002,0002) or (0008,0016), its length in any encoding, and a class of the standard.
_OWN_CLASS = re.compile(
    rb"(?s)(?:\x02\0\x02\0|\x08\0\x16\0|\0\x08\0\x16).{4}1\.2\.840\.10008\.([\d.]+)"
)
_WAVEFORM_TAG = re.compile(rb"(?s)\0\x54\0\x01.{4,200}?\x3a\0\x05\0")  # and its count of channels
_MOST_REMEMBERED, _MOST_REMEMBERED_BYTES = 64, 2**16
_remembered: dict[tuple[Any, ...], list["_Definition"]] = {}
_SAMPLES = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4"}


def _first(dataset: Any, sequence: str, field: str) -> str:
    return next((str(item.get(field) or "") for item in dataset.get(sequence) or ()), "")


def _name(definition: Any) -> str:
    source = _first(definition, "ChannelSourceSequence", "CodeValue")
    code = re.fullmatch(r"(?:5\.6\.3-9-|2:)(\d+)", source)
    if code and int(code[1]) in SCP_LEADS:
        return SCP_LEADS[int(code[1])]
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


def _holds_no_waveform(head: bytes) -> bool:
    """By the file's own class, and not by that of another which it refers to."""
    own = _OWN_CLASS.search(head[:1024])
    other = own and re.match(rb"5\.1\.4\.1\.1\.(?!9\.)\d|1\.3\.10", own[1])
    return bool(other) and not _WAVEFORM_TAG.search(head)  # an image may come with an ECG


def _start(dataset: Any) -> Start:
    def stated(*fields: str) -> Start:
        return written_start("".join(str(dataset.get(field) or "") for field in fields))

    return stated("AcquisitionDateTime") or stated("ContentDate", "ContentTime")


def read(file: File, options: ReadOptions) -> Contents:
    import pydicom

    head = head_of(file, _HEAD_BYTES)
    if _holds_no_waveform(head):
        raise NotARecordingError("it is a DICOM image, document or index, and holds no waveform")
    # pydicom would inflate such a file whole, however large that is.
    check_unpacked_size(file.stat().st_size * (1000 if _DEFLATED in head[:1024] else 1))
    with guarded("a DICOM file", "pydicom"):
        # From memory, so that a damaged length cannot make it allocate more than the file holds.
        stream = io.BytesIO(head if len(head) < _HEAD_BYTES else file.read_bytes())
        dataset = pydicom.dcmread(stream, force=True, specific_tags=[*_TIMES, _WAVEFORMS])
        order, sets = ">" if dataset.original_encoding[1] is False else "<", []
        for group in filter(_is_rhythm, dataset[_WAVEFORMS].value):
            start_s = float(group.get("MultiplexGroupTimeOffset") or 0) / 1000
            sets.append([Piece(start_s, one) for one in _channels(group, order)])
        if not sets:
            raise ReadError(NO_RHYTHM_STRIP)
        channels, unread = on_one_timeline(sets)
        return Contents(channels, _start(dataset), unread)
