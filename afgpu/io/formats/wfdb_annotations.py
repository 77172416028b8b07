"""WFDB annotation files: beats, and the rhythm between changes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.formats.wfdb_header import read_header
from afgpu.io.recording import MAX_DAYS, check_unpacked_size

# Codes from WFDB's ecgcodes.h.
_BEATS = [*range(1, 14), 25, 30, 34, 35, 38, 41]
_ECTOPIC = [4, 5, 6, 7, 8, 9, 41]
_NOTE, _RHYTHM, _FLUTTER_ON, _FLUTTER_OFF, _SKIP, _AUX = 22, 28, 32, 33, 59, 63


@dataclass(frozen=True)
class Annotations:
    """Times are in seconds. ``rhythms`` holds ``(start, end, name)``, such as ``AFIB``."""

    fs: float
    duration_s: float
    beats: np.ndarray
    ectopic: np.ndarray
    rhythms: tuple[tuple[float, float, str], ...]
    ventricular_flutter: np.ndarray

    def spans(self, *names: str) -> np.ndarray:
        """``(n, 2)`` stretches of the named rhythms, joined where they touch."""
        spans: list[list[float]] = []
        for start, end, name in self.rhythms:
            if name in names and spans and spans[-1][1] == start:
                spans[-1][1] = end
            elif name in names and end > start:
                spans.append([start, end])
        return np.array(spans).reshape(-1, 2)


def _parse(raw: bytes) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    """Sample numbers, codes, and texts by annotation. Only the rare long entries need a loop."""
    if len(raw) % 2 or not raw.endswith(b"\0\0"):
        raise ReadError("it is truncated, or is not a WFDB annotation file")
    words = np.frombuffer(raw, "<u2")
    codes, steps = words >> 10, (words & 0x3FF).astype(np.int64)
    real = (codes < _SKIP) & (words != 0)
    steps[~real] = 0
    texts, resume = {}, 0
    for at in np.flatnonzero((codes == _SKIP) | (codes == _AUX)).tolist():
        if at < resume:
            continue
        size = 4 if codes[at] == _SKIP else int(words[at] & 0xFF)
        resume = at + 1 + (size + 1) // 2
        if resume >= len(words):
            raise ReadError("it is truncated")
        real[at:resume], steps[at:resume] = False, 0
        data = raw[2 * at + 2 : 2 * at + 2 + size]
        if codes[at] == _SKIP:
            steps[at] = int.from_bytes(data[2:] + data[:2], "little", signed=True)
        else:
            texts[at] = data.partition(b"\0")[0].decode("latin-1").strip()
    owner = real.cumsum() - 1
    notes = {int(owner[at]): text for at, text in texts.items() if owner[at] >= 0}
    return steps.cumsum()[real], codes[real], notes


def read_annotations(record: Path, extension: str, fs: float | None = None) -> Annotations:
    """The annotations ``record.extension``; ``record`` is a path without a suffix."""
    path, header_path = Path(f"{record}.{extension}"), Path(f"{record}.hea")
    try:
        if not path.is_file():
            raise ReadError("there is no such annotation file")
        check_unpacked_size(8 * path.stat().st_size)
        samples, codes, texts = _parse(path.read_bytes())
        header = read_header(header_path) if header_path.is_file() else None
        duration = header.length / header.fs if header and header.length and header.fs else 0.0
        fs = _own_rate(codes, texts) or (header and header.fs) or fs
        if not fs:
            raise ReadError("neither it nor a header states a sampling rate; give it with --fs")
        times = samples / fs
        duration = max(duration, times.max(initial=0.0))
        if duration > MAX_DAYS * 86400 or times.min(initial=0.0) < 0:
            raise ReadError(f"its times are not between 0 and {MAX_DAYS} days")
    except ReadError as error:
        raise ReadError(f"{path.name}: {error}") from error
    changes = [
        (float(times[i]), text[1:])
        for i, text in texts.items()
        if codes[i] == _RHYTHM and text.startswith("(")
    ]
    ends = [start for start, _ in changes[1:]] + [duration]
    on, off = times[codes == _FLUTTER_ON], np.append(times[codes == _FLUTTER_OFF], duration)
    return Annotations(
        fs,
        float(duration),
        np.unique(times[np.isin(codes, _BEATS)]),
        np.unique(times[np.isin(codes, _ECTOPIC)]),
        tuple((start, end, name) for (start, name), end in zip(changes, ends, strict=False)),
        np.stack([on, off[np.searchsorted(np.sort(off), on)]], -1),
    )


def _own_rate(codes: np.ndarray, texts: dict[int, str]) -> float | None:
    for index, text in texts.items():
        if codes[index] == _NOTE and text.startswith("## time resolution:"):
            try:
                rate = float(text.partition(":")[2])
            except ValueError:
                rate = 0.0
            if not 1 <= rate <= 1e9:
                raise ReadError("its time resolution is not a rate")
            return rate
    return None


def encode_rhythms(changes: list[tuple[float, str]], fs: float) -> bytes:
    """An annotation file that holds ``(time in seconds, rhythm)`` changes."""

    def entry(code: int, step: int, text: str) -> bytes:
        out = b""
        while step:
            skip = min(step, 2**31 - 1)
            out += np.array([_SKIP << 10, skip >> 16, skip & 0xFFFF], "<u2").tobytes()
            step -= skip
        out += np.array([code << 10, _AUX << 10 | len(text)], "<u2").tobytes()
        return out + text.encode() + b"\0" * (len(text) % 2)

    steps = np.diff([0, *(round(time * fs) for time, _ in changes)]).tolist()
    body = [
        entry(_RHYTHM, step, f"({name}") for step, (_, name) in zip(steps, changes, strict=True)
    ]
    return entry(_NOTE, 0, f"## time resolution: {fs:.10g}") + b"".join(body) + b"\0\0"
