"""The one rule of reading: whatever could be ECG is scored, or a note says that it was left out.

A format's reader gives every signal, and describes what it could not read. The choice of leads
gives back what it did not take. Every recording passes through here with both.
"""

from collections.abc import Sequence

from afgpu.errors import ReadError
from afgpu.io.leads import ecg_merit, is_other_signal
from afgpu.io.likeness import look_of
from afgpu.io.recording import FEWEST_SAMPLES, MAX_FS, MIN_FS, Channel
from afgpu.io.units import millivolts_per

LEFT_OUT = "left out"
_MOST_NAMED = 6


def could_be_ecg(channel: Channel) -> bool:
    """Return whether a channel may be ECG, by its name or failing that by its look."""
    if not channel.length:
        return False
    if ecg_merit(channel.name) is not None:
        return True
    if is_other_signal(channel.name) or (channel.unit and not millivolts_per(channel.unit)):
        return False
    if channel.length < FEWEST_SAMPLES or not MIN_FS <= channel.fs <= MAX_FS:
        return False
    try:
        return look_of(channel).is_ecg
    except ReadError:
        return True


def _described(channel: Channel, scored: Channel) -> str:
    if (channel.fs, channel.length) == (scored.fs, scored.length) or not channel.fs > 0:
        return channel.name
    return f"{channel.name} ({channel.duration_s:,.6g} s at {channel.fs:g} Hz)"


def unused_leads(unused: Sequence[Channel], scored: Channel, advice: str) -> list[str]:
    """A phrase for those of the channels that were not taken which could be ECG."""
    hearts = [_described(channel, scored) for channel in unused if could_be_ecg(channel)]
    more = f" and {len(hearts) - _MOST_NAMED} more" if len(hearts) > _MOST_NAMED else ""
    return [f"{', '.join(hearts[:_MOST_NAMED])}{more}, {advice}"] if hearts else []


def left_out_notes(phrases: Sequence[str]) -> list[str]:
    return [f"{LEFT_OUT}: {phrase}" for phrase in phrases]
