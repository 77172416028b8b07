"""Channels that a file stores in pieces, put on one timeline with gaps between them."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from afgpu.io.recording import Channel, Samples, holes_between


class Piece(NamedTuple):
    start_s: float
    channel: Channel


def join_pieces(pieces: list[tuple[int, Channel]], like: Channel, length: int) -> Channel:
    """One channel from ``(first sample, piece)`` pairs in order, with NaN between them."""
    firsts = np.array([first for first, _ in pieces], dtype=np.int64)

    def read(start: int, stop: int) -> Samples:
        out = np.full(stop - start, np.nan, np.float32)
        low, high = np.searchsorted(firsts, [start, stop], side="right")
        for first, piece in pieces[max(low - 1, 0) : high]:
            a, b = max(start, first), min(stop, first + piece.length)
            if a < b:
                out[a - start : b - start] = piece.read(a - first, b - first)
        return out

    stops = np.array([0, *(first + piece.length for first, piece in pieces)])
    holes = holes_between(stops, np.append(firsts, length), like.fs)
    return replace(like, length=length, read=read, holes=holes)


def _repeats(piece: Channel, first: int, whole: Channel) -> bool:
    """Whether a piece is a copy of a stretch of ``whole``, as a print's is of its rhythm strip."""
    if first < 0 or first + piece.length > whole.length:
        return False
    own, other = piece.read(0, piece.length), whole.read(first, first + piece.length)
    return bool(np.allclose(own, other, rtol=0.01, atol=0.01 * np.ptp(own), equal_nan=True))


def _placed(pieces: list[tuple[int, Channel]]) -> tuple[list[tuple[int, Channel]], list[Channel]]:
    """The pieces of one lead that do not overlap, in order, and those that found no room."""
    kept: list[tuple[int, Channel]] = []
    clashing = []
    for first, piece in sorted(pieces, key=lambda pair: (pair[0], -pair[1].length)):
        if not kept or first >= kept[-1][0] + kept[-1][1].length - 1:  # a start may be rounded
            kept.append((first, piece))
            continue
        if piece.length > kept[-1][1].length:
            kept[-1], (first, piece) = (first, piece), kept[-1]
        if not _repeats(piece, first - kept[-1][0], kept[-1][1]):
            clashing.append(piece)
    return kept, clashing


def on_one_timeline(sets: Iterable[list[Piece]]) -> tuple[list[Channel], tuple[str, ...]]:
    """A channel for each lead of some sets of pieces, and words for the pieces that overlap.

    Pieces are of one lead if they have the same name, rate and unit. All leads of one rate start
    and end together, so the four columns of a 3x4 print become twelve leads of ten seconds.
    """
    leads = defaultdict[tuple[str, float, str, int], list[Piece]](list)
    for pieces in sets:
        seen = Counter[str]()
        for piece in (piece for piece in pieces if piece.channel.length):
            one = piece.channel
            leads[one.name, one.fs, one.unit, seen[one.name]].append(piece)
            seen[one.name] += 1
    spans: dict[float, tuple[float, float]] = {}
    for start_s, one in (piece for own in leads.values() for piece in own):
        low, high = spans.get(one.fs, (start_s, start_s))
        spans[one.fs] = min(low, start_s), max(high, start_s + one.duration_s)
    channels, clashing = [], list[Channel]()
    for (_, fs, _, _), own in leads.items():
        low, high = spans[fs]
        kept, others = _placed([(round((at - low) * fs), one) for at, one in own])
        like, length = kept[0][1], round((high - low) * fs)
        channels.append(like if like.length == length else join_pieces(kept, like, length))
        clashing += others
    names = ", ".join(list(dict.fromkeys(one.name or "a lead" for one in clashing))[:12])
    return channels, (
        (f"another strip of {names}, which overlaps the one scored",) if names else ()
    )
