"""WFDB annotation files: beats, and the rhythm between changes."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.formats.wfdb_header import read_header
from afgpu.io.recording import MAX_DAYS, check_unpacked_size
from afgpu.io.spans import union

# Codes from WFDB's ecgcodes.h.
# Beats are grouped in the classes of ANSI/AAMI EC57.
_BEAT_CODES = {
    "N": (1, 2, 3, 11, 25, 34),
    "S": (9, 4, 7, 8, 35),
    "V": (5, 10, 41),
    "F": (6,),
    "Q": (13, 12, 30, 38),
}
_TYPE_OF_CODE = np.array(
    [next((name for name, own in _BEAT_CODES.items() if code in own), "") for code in range(64)]
)
_ECTOPIC = [4, 5, 6, 7, 8, 9, 41]
_NOTE, _RHYTHM, _FLUTTER_ON, _FLUTTER_OFF, _SKIP, _AUX = 22, 28, 32, 33, 59, 63
_P_WAVE, _T_WAVE, _ONSET, _OFFSET = 24, 27, 39, 40
ESCAPE_CODES = 11, 34  # j and e: N in the table of de Chazal et al. (2004), and S to bxb
_LONGEST_STEP = 0x3FF  # samples; a longer one needs a skip


@dataclass(frozen=True)
class Annotations:
    """A record's beats and ``rhythms``, each ``(start, end, name)``. Times are in seconds.

    ``beat_types`` has N, S, V, F (fusion) or Q (paced or unknown) for each of ``beats``, and
    ``beat_codes`` has WFDB's own code. ``marks`` are the times of all annotations, in the file's
    order, and ``changes`` numbers those that mark a rhythm. ``stated_af`` is ``non``,
    ``persistent`` or ``paroxysmal``, if the header says so as CPSC 2021's do. ``waves`` has the
    onset and offset of each ``P``, ``QRS`` and ``T`` whose extent is marked, as ``(n, 2)``.
    """

    fs: float
    duration_s: float
    beats: np.ndarray
    ectopic: np.ndarray
    rhythms: tuple[tuple[float, float, str], ...]
    ventricular_flutter: np.ndarray
    beat_types: np.ndarray = field(default_factory=lambda: np.empty(0, "U1"))
    p_waves: np.ndarray = field(default_factory=lambda: np.empty(0))
    beat_codes: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    marks: np.ndarray = field(default_factory=lambda: np.empty(0))
    changes: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    stated_af: str = ""
    waves: dict[str, np.ndarray] = field(default_factory=dict)

    def spans(self, *names: str) -> np.ndarray:
        """Return ``(n, 2)`` stretches of the named rhythms, joined where they touch."""
        spans: list[list[float]] = []
        for start, end, name in self.rhythms:
            if name in names and spans and spans[-1][1] == start:
                spans[-1][1] = end
            elif name in names and end > start:
                spans.append([start, end])
        return np.array(spans).reshape(-1, 2)

    @property
    def ventricular(self) -> np.ndarray:
        """The stretches of ventricular tachycardia, flutter and fibrillation, however marked."""
        named = self.spans("VT", "VFL", "VF", "VFIB")
        return union(named, self.ventricular_flutter)


def _parse(raw: bytes) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    """Sample numbers, codes, and texts by annotation. Only the rare long entries need a loop."""
    if len(raw) % 2 or not raw.endswith(b"\0\0"):
        raise ReadError("it is truncated, or is not a WFDB annotation file")
    words = np.frombuffer(raw, "<u2")
    codes, steps = words >> 10, (words & _LONGEST_STEP).astype(np.int64)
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
    marks = np.flatnonzero(codes == _RHYTHM).tolist()
    edges = [*times[marks].tolist(), float(duration)]
    rhythms = tuple(
        (edges[number], edges[number + 1], texts[at][1:])
        for number, at in enumerate(marks)
        if texts.get(at, "").startswith("(")  # any other mark, such as ")", only ends a rhythm
    )
    types = _TYPE_OF_CODE[codes]
    beats, first = np.unique(times[types != ""], return_index=True)
    on, off = times[codes == _FLUTTER_ON], np.append(times[codes == _FLUTTER_OFF], duration)
    counted = (codes != _NOTE) | (samples > 0)  # a note at the very start is about the file
    return Annotations(
        fs,
        float(duration),
        beats,
        np.unique(times[np.isin(codes, _ECTOPIC)]),
        rhythms,
        np.stack([on, off[np.searchsorted(np.sort(off), on)]], -1),
        types[types != ""][first],
        times[codes == _P_WAVE],
        codes[types != ""][first],
        times[counted],
        np.flatnonzero(codes[counted] == _RHYTHM),
        header.stated_af if header else "",
        _waves(times, codes),
    )


def _waves(times: np.ndarray, codes: np.ndarray) -> dict[str, np.ndarray]:
    onsets = np.flatnonzero((codes[:-2] == _ONSET) & (codes[2:] == _OFFSET))
    spans, middles = np.stack([times[onsets], times[onsets + 2]], 1), codes[onsets + 1]
    kinds = {"P": middles == _P_WAVE, "QRS": _TYPE_OF_CODE[middles] != "", "T": middles == _T_WAVE}
    return {name: spans[chosen] for name, chosen in kinds.items()}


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
