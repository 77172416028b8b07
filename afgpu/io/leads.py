"""Which of a file's channels are ECG, in what order of merit, and in what unit."""

import re
import statistics
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.lead_grouping import LeadGrouping, group_leads
from afgpu.io.likeness import look_of, probes
from afgpu.io.recording import (
    MIN_FS,
    Channel,
    Digital,
    ReadOptions,
    Recording,
    Samples,
    check_limits,
)
from afgpu.io.units import millivolts_per

# P waves and fibrillatory waves show best in II; most wearables record I.
_MERIT = (
    r"(ml|d)?ii",
    r"(ml|d)?i",
    r"(ecg|ekg|electrocardiogram)\d*",
    r"v1|mcl1?",
    r"(ml|d)?iii|avf",
    r"m?v\d?r?|mcl\d|avr|avl|cm5|cc5|cs5|cm2|ml5|cb[456]|nasa|nehb|es|as|ai",
)
_ANY_ECG = 2
TWELVE = "I II III aVR aVL aVF V1 V2 V3 V4 V5 V6".split()
# Words for other signals. A name with one of the first is no ECG even if it says ECG.
_NEVER = re.compile(
    r"(?i)imp(ed|\b)|resp|pleth|ppg|\bhr\b|\brr\b|\bibi\b|rate|bpm|marker|event|status|annot|"
    r"quality|\bloff\b|lead ?off|trig|peak|\bsnr\b"
)
_ELSEWHERE = re.compile(
    r"(?i)eeg|eog|emg|spo2|sao2|abp|\bart\b|\bbp\b|cvp|\bpap\b|flow|thor|abd|chest|snor|temp|"
    r"\bacc|gyro|pulse|chin|\bleg\b|\b[lr]oc\b|gsr|\beda\b|photic|\brsp|force|pressure"
)
_SCALP = re.compile(r"(?i)\b(fp|af|[fcpot])[z1-9]\b")
# Leads by their electrodes, as Shimmer names them.
_ELECTRODES = {r"\bll\W?ra\b": "II", r"\bla\W?ra\b": "I", r"\bll\W?la\b": "III"}
_SMALLEST_BEAT_MV = 0.02
_JUDGED_FROM_S = 5.0
_KEPT_S = 64  # a lead this short is read once, for its unit to be checked and to be scored


def in_millivolts(channel: Channel, unit: str) -> Channel:
    factor = millivolts_per(unit)
    if factor is None:
        raise ReadError(f"it holds a signal, whose --units are V, mV or uV and not {unit}")
    if factor == 1:
        return channel if channel.unit == "mV" else replace(channel, unit="mV")
    if isinstance(stored := channel.read, Digital):
        return replace(channel, unit="mV", read=replace(stored, gain=stored.gain / factor))

    def read(start: int, stop: int) -> Samples:
        with np.errstate(over="ignore", invalid="ignore"):
            return channel.read(start, stop) * np.float32(factor)

    return replace(channel, unit="mV", read=read)


def _spelt_out(name: str) -> str:
    name = re.sub("экг|心[电電][图図圖]?", " ecg ", name.replace("_", " ").lower())
    for electrodes, lead in _ELECTRODES.items():
        name = re.sub(electrodes, lead.lower(), name)
    return name


@lru_cache(4096)
def ecg_merit(name: str) -> int | None:
    """How good a lead a name suggests (0 is best), or None if it does not suggest ECG."""
    name = _spelt_out(name)
    words = re.findall(r"[a-z]+\d*[a-z]?", name)
    named = any(word.startswith(("ecg", "ekg")) for word in words)
    if _NEVER.search(name) or (is_other_signal(name) and not named):
        return None
    words = [word for word in words if word not in ("lead", "mod", "mv", "uv")]
    words = words[:1] if words[:1] == ["nehb"] else words
    if named or len(words) == 1:
        for merit, pattern in enumerate(_MERIT):
            if any(re.fullmatch(pattern, word.removeprefix("lead")) for word in words):
                return merit
    return _ANY_ECG if named else None


def is_lead_name(name: str) -> bool:
    """Whether a name is that of one lead, such as II, and not merely ECG."""
    return ecg_merit(name) not in (None, _ANY_ECG)


def is_other_signal(name: str, scalp: bool = True) -> bool:
    """Return whether a name is not an ECG's. Only with ``scalp`` is one such as P3 an EEG's."""
    patterns = (_NEVER, _ELSEWHERE, _SCALP) if scalp else (_NEVER, _ELSEWHERE)
    return any(pattern.search(_spelt_out(name)) for pattern in patterns)


def other_signal_word(name: str) -> str:
    """Return the part of a name that shows it to be of another signal, if any does."""
    found = (pattern.search(_spelt_out(name)) for pattern in (_NEVER, _ELSEWHERE, _SCALP))
    return next((one[0] for one in found if one), "")


def _swing(channel: Channel, count: int) -> float | None:
    swings = [np.ptp(part) for part in probes(channel, count)]
    return float(statistics.median(swings)) if swings else None


def _unit_of(channel: Channel) -> tuple[str, str]:
    """The unit to read a channel in, and a note if that is not the one that it states.

    Failing a stated unit, it is the one that puts the signal's swing nearest to a millivolt.
    """
    stated = millivolts_per(channel.unit)
    if stated and (_swing(channel, 1) or 0) * stated >= _SMALLEST_BEAT_MV:
        return channel.unit, ""
    swing = _swing(channel, 7) or 1.0
    unit = "V" if swing < 0.02 else "mV" if swing < 40 else "uV" if swing < 4e4 else "nV"
    if not stated:
        return unit, (f"no unit is stated; read as {unit} (see --units)" if unit != "mV" else "")
    if swing * stated >= _SMALLEST_BEAT_MV or not look_of(channel).is_ecg:
        return channel.unit, ""
    return unit, f"its beats are impossibly small in {channel.unit}; read as {unit} (see --units)"


def named_lead(channels: list[Channel], lead: str) -> Channel:
    for channel in channels:
        if channel.name.casefold() == lead.strip().casefold():
            return channel
    if lead.isdecimal() and int(lead) < len(channels):
        return channels[int(lead)]
    raise ReadError(f"no lead {lead!r} among {_listed(channels)}")


def lead_text(name: str) -> str:
    """Return a lead's name as ``lead II``, whether the file says II or Lead II."""
    return "lead " + re.sub(r"(?i)^lead[\s_]+(?=\S)", "", name)


def told_apart(recording: Recording, number: int) -> str:
    """A lead in words, with its place among any others of the same name."""
    names = [lead.name.casefold() for lead in recording.leads]
    text, name = lead_text(recording.leads[number].name), names[number]
    place = f" ({names[: number + 1].count(name)} of the {names.count(name)} so named)"
    return text + place if names.count(name) > 1 else text


def _listed(channels: list[Channel]) -> str:
    return ", ".join(channel.name for channel in channels[:24])


def _by_their_look(possible: list[Channel]) -> tuple[list[Channel], str]:
    for channel in possible:
        check_limits(channel)
    looks = [look_of(channel) for channel in possible]
    if possible[0].duration_s < _JUDGED_FROM_S:
        return possible, ""  # too short to score, which is the truer reason to refuse it
    if all(look.is_pulse_wave for look in looks):
        raise ReadError(
            f"{_listed(possible)} looks like a pulse or pressure wave; "
            "if it is an ECG, name it with --lead"
        )
    if len(possible) == 1:
        return possible, ""
    hearts = sorted((-look.spikiness, at) for at, look in enumerate(looks) if look.is_ecg)
    if not hearts:
        raise ReadError(
            f"none of {_listed(possible)} looks like an ECG; name one with --lead "
            "(a name, or a position counted from 0)"
        )
    chosen = [possible[at] for _, at in hearts]
    return chosen, f"no name says which signal is the ECG; {chosen[0].name} looks most like one"


def _is_brief(channel: Channel, longest_s: float) -> bool:
    """A lead is not the best, whatever its name, if another lasts more than twice as long."""
    return 2 * channel.length < longest_s * channel.fs


def _ranked(channels: list[Channel], trust_order: bool) -> tuple[list[Channel], str]:
    """The ECG channels, best first, and a note if their names did not settle it."""
    fast = [channel for channel in channels if channel.fs >= 0.999 * MIN_FS] or channels
    if known := [channel for channel in fast if ecg_merit(channel.name) is not None]:
        longest = max(channel.length / channel.fs if channel.fs else 0 for channel in known)
        return sorted(known, key=lambda one: (_is_brief(one, longest), ecg_merit(one.name))), ""
    in_volts = (channel for channel in fast if not channel.unit or millivolts_per(channel.unit))
    possible = [channel for channel in in_volts if not is_other_signal(channel.name)]
    if not possible:
        raise ReadError(f"no ECG lead among {_listed(channels)}; name one with --lead")
    if trust_order and len(possible) == len(channels):
        check_limits(possible[0])
        if not look_of(possible[0]).is_pulse_wave:
            return possible, ""
    return _by_their_look(possible)


class Choice(NamedTuple):
    """The ECG ``leads`` in millivolts, best first, and ``notes`` on what was assumed.

    The channels that were not taken are ``strangers`` if they have other beats, else ``unused``.
    """

    leads: tuple[Channel, ...]
    notes: list[str]
    unused: list[Channel]
    strangers: list[Channel]


def _grouping_of(leads: list[Channel], options: ReadOptions, trust_order: bool) -> LeadGrouping:
    named = all(is_lead_name(lead.name) for lead in leads)
    settled = named or trust_order or options.signals == "leads" or len(leads) == 1
    return LeadGrouping(False) if settled else group_leads(leads)


def _part_of(values: np.ndarray, start: int, stop: int) -> np.ndarray:
    return values[start:stop]


def _scaled(leads: list[Channel], options: ReadOptions) -> tuple[tuple[Channel, ...], str]:
    """The leads in millivolts, and a note on the unit of the first."""
    best = leads[0]
    if best.duration_s <= _KEPT_S and isinstance(stored := best.read, Digital):
        integers = stored.integers(0, best.length)
        best = replace(best, read=replace(stored, integers=partial(_part_of, integers)))
    elif best.duration_s <= _KEPT_S:
        best = replace(best, read=Channel.of(best.read(0, best.length), best.fs).read)
    unit, note = (options.units, "") if options.units else _unit_of(best)
    units = (unit if options.units or one.unit == best.unit else _unit_of(one)[0] for one in leads)
    return tuple(map(in_millivolts, [best, *leads[1:]], units)), note


def named_channels(channels: list[Channel]) -> list[Channel]:
    return [
        channel if channel.name else replace(channel, name=f"signal {index}")
        for index, channel in enumerate(channels)
    ]


def choose_leads(
    channels: list[Channel], options: ReadOptions, trust_order: bool = False
) -> Choice:
    """Choose and order the ECG channels. With ``trust_order``, unnamed voltages are all ECG."""
    if not channels:
        raise ReadError("it holds no signals")
    channels = named_channels(channels)
    if options.lead:
        channels = [named_lead(channels, options.lead)]
    ranked, choice = (channels, "") if options.lead else _ranked(channels, trust_order)
    best = ranked[0]
    check_limits(best)
    alike = [one for one in ranked if (one.fs, one.length) == (best.fs, best.length)]
    grouping = _grouping_of(alike, options, trust_order)
    taken = alike[:1] if grouping.are_exams else alike
    leads, about_unit = _scaled(taken, options)
    notes = [
        *(one.note for one in taken),
        choice,
        about_unit,
        "" if grouping.are_exams else grouping.doubt,
    ]
    if options.fs and abs(options.fs / best.fs - 1) > 0.01:
        notes.append(f"the file's own rate of {best.fs:g} Hz is used, not --fs")
    unused = [one for one in channels if not any(one is other for other in alike)]
    return Choice(leads, notes, unused, alike[len(taken) :])
