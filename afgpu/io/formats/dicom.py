"""DICOM waveforms. Nothing but the waveform sequence is parsed."""

import io
import re
from dataclasses import replace
from typing import Any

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

_WAVEFORMS, _DEFLATED = 0x54000100, b"1.2.840.10008.1.2.1.99"
_SAMPLES = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4"}
# SCP-ECG's numbers for the leads, with which the codes of SCPECG and MDC end.
_LEADS = {1: "I", 2: "II", 61: "III", 62: "aVR", 63: "aVL", 64: "aVF"} | {
    n + 2: f"V{n}" for n in range(1, 7)
}


def _first(dataset: Any, sequence: str, field: str) -> str:
    return next((str(item.get(field) or "") for item in dataset.get(sequence) or ()), "")


def _name(definition: Any) -> str:
    code = re.fullmatch(
        r"(?:5\.6\.3-9-|2:)(\d+)", _first(definition, "ChannelSourceSequence", "CodeValue")
    )
    if code and int(code[1]) in _LEADS:
        return _LEADS[int(code[1])]
    meaning = _first(definition, "ChannelSourceSequence", "CodeMeaning")
    return re.sub(r"\s*\(.*\)", "", meaning) or str(definition.get("ChannelLabel") or "")


def _channel(definition: Any, digital: np.ndarray, fs: float, padding: Any) -> Channel:
    sensitivity = definition.get("ChannelSensitivity")
    gain = float(sensitivity or 1) * float(
        definition.get("ChannelSensitivityCorrectionFactor") or 1
    )
    baseline = float(definition.get("ChannelBaseline") or 0)

    def read(start: int, stop: int) -> Samples:
        with np.errstate(all="ignore"):
            values = (digital[start:stop] * gain + baseline).astype(np.float32)
        values[digital[start:stop] == padding] = np.nan
        return values

    unit = _first(definition, "ChannelSensitivityUnitsSequence", "CodeValue") if sensitivity else ""
    return Channel(_name(definition), unit, fs, len(digital), read)


def _channels(group: Any, order: str) -> list[Channel]:
    count, claimed = int(group.NumberOfWaveformChannels), int(group.NumberOfWaveformSamples)
    check_channel_count(count)
    if group.WaveformSampleInterpretation not in _SAMPLES:
        raise ReadError("its samples are companded, or of another kind that no ECG has")
    kind, fs = (
        np.dtype(order + _SAMPLES[group.WaveformSampleInterpretation]),
        float(group.SamplingFrequency),
    )
    held = min(len(group.WaveformData) // (kind.itemsize * count), claimed)
    digital = np.frombuffer(group.WaveformData, kind, held * count).reshape(held, count)
    padding = group.get("WaveformPaddingValue")
    # Some carts name zero as padding, though it is an ordinary value.
    padding = (
        (np.frombuffer(padding, kind, 1)[0] or None)
        if isinstance(padding, bytes) and padding
        else None
    )
    note = cut_short(held, claimed, fs)
    return [
        replace(_channel(definition, own, fs, padding), note=note)
        for definition, own in zip(group.ChannelDefinitionSequence, digital.T, strict=True)
    ]


def _is_rhythm(group: Any) -> bool:
    return not re.search(
        r"(?i)median|represent|average", str(group.get("MultiplexGroupLabel") or "")
    )


def read(file: File, options: ReadOptions) -> list[Channel]:
    import pydicom

    head = head_of(file, 1024)
    if re.search(rb"1\.2\.840\.10008\.(5\.1\.4\.1\.1\.(?!9\.)\d|1\.3\.10)", head):
        raise NotARecordingError("it is a DICOM image, document or index, and holds no waveform")
    # pydicom would inflate such a file whole, however large that is.
    check_unpacked_size(file.stat().st_size * (1000 if _DEFLATED in head else 1))
    with guarded("a DICOM file", "pydicom"):
        # From memory, so that a damaged length cannot make it allocate more than the file holds.
        dataset = pydicom.dcmread(
            io.BytesIO(file.read_bytes()), force=True, specific_tags=[_WAVEFORMS]
        )
        groups = [group for group in dataset[_WAVEFORMS].value if _is_rhythm(group)]
        if not groups:
            raise ReadError(
                "it holds no rhythm strip, and a median beat says nothing of the rhythm"
            )
        longest = max(groups, key=lambda g: g.NumberOfWaveformSamples / float(g.SamplingFrequency))
        return _channels(longest, ">" if dataset.original_encoding[1] is False else "<")
