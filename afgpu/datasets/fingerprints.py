"""Short fingerprints, by which a recording is known again and from which none can be recovered.

A lead's is the first six bytes of the SHA-256 of its length and of whether it rises, stays or falls
at each of some thousands of samples. So its name, format, gain and offset do not matter, but a copy
that was cut, resampled or filtered is not known. Beats are known in the same way, by their
intervals. Checkpoints store fingerprints, so this definition must never change.
"""

import hashlib
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np

from afgpu.datasets.labelled import Labelled
from afgpu.errors import ReadError
from afgpu.io.formats.wfdb_annotations import read_annotations
from afgpu.io.recording import Beats, ReadOptions

_BYTES, _STRETCH = 6, 2048
_LEAST_TURNS = 24  # with fewer, as in a flat line, other recordings could have the same


def _fingerprint(read: Callable[[int, int], np.ndarray], length: int) -> set[bytes]:
    """Of a long one, only three stretches are read."""
    starts = [length * quarter // 4 for quarter in (1, 2, 3)]
    spans = [(at, at + _STRETCH) for at in starts] if length > 8 * _STRETCH else [(0, length)]
    with np.errstate(invalid="ignore"):
        steps = np.diff(np.concatenate([read(*span) for span in spans]))
    signs = (steps > 0).astype(np.int8) - (steps < 0)
    if np.count_nonzero(np.diff(signs)) < _LEAST_TURNS:
        return set()
    return {hashlib.sha256(f"{length}:".encode() + signs.tobytes()).digest()[:_BYTES]}


def of_samples(samples: np.ndarray) -> set[bytes]:
    """Return one lead's fingerprint, or none if it is too short or too plain."""
    return _fingerprint(lambda start, stop: samples[start:stop], len(samples))


def _of_beats(times: np.ndarray) -> set[bytes]:
    return of_samples(np.round(1e5 * np.diff(times) + 0.123))  # no sampling rate lands on a half


def fingerprints_of(item: Labelled, reading: ReadOptions, beats: str | None = None) -> set[bytes]:
    """Return the fingerprints of each readable lead, and of the annotated beats."""
    found = set()
    with suppress(ReadError, OSError):
        recording = item.open(reading, beats)
        if isinstance(recording, Beats):
            return _of_beats(recording.times)
        for lead in recording.leads:
            found |= _fingerprint(lead.read, lead.length)
    with suppress(ReadError, OSError):
        if not (item.label or item.spans):
            found |= _of_beats(read_annotations(item.path.with_suffix(""), "atr", reading.fs).beats)
    return found


def of_all(items: Iterable[Labelled], reading: ReadOptions | None) -> set[bytes]:
    """Return the fingerprints of all of some recordings."""
    return set[bytes]().union(*(fingerprints_of(one, reading or ReadOptions()) for one in items))


def joined(kept: bytes, more: bytes | Iterable[bytes]) -> bytes:
    """Pack fingerprints for a model. They are sorted, so none is tied to a recording."""
    more = unpacked(more) if isinstance(more, bytes) else more
    return b"".join(sorted(unpacked(kept).union(more)))


def unpacked(kept: bytes) -> set[bytes]:
    """Return the fingerprints that a model keeps packed."""
    return {kept[at : at + _BYTES] for at in range(0, len(kept), _BYTES)}
