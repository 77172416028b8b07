"""GE CardioSoft XML, as UK Biobank has it: a strip, and after exercise the full disclosure."""

from xml.etree.ElementTree import Element

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.formats import markup
from afgpu.io.formats.carts import NO_RHYTHM_STRIP
from afgpu.io.recording import Channel, Contents, ReadOptions, Start, check_channel_count
from afgpu.io.starts import start_at


def _channels(about: Element, leads: list[tuple[str, np.ndarray]]) -> list[Channel]:
    fs, microvolts = markup.number(about, "SampleRate"), markup.number(about, "Resolution", "0")
    unit = "uV" if microvolts else ""
    return [Channel.of(values * (microvolts or 1), fs, name, unit) for name, values in leads]


def _strips(root: Element) -> list[list[Channel]]:
    """After exercise there are several, which may share one rate and resolution."""
    found = []
    for outer in root.iter("StripData"):
        for strip in (own for own in outer.iter() if own.find("WaveformData") is not None):
            leads = strip.findall("WaveformData")
            samples = [(lead.get("lead", ""), markup.numbers(lead.text or "")) for lead in leads]
            found.append(_channels(outer if strip.find("SampleRate") is None else strip, samples))
    return found


def _full_disclosure(root: Element) -> list[Channel]:
    """Its leads take turns by the sample, or by the second; the right way gives smooth signals."""
    whole = root.find("FullDisclosure")
    data = root.find("FullDisclosure/FullDisclosureData")
    texts = [] if data is None else [data.text, *(child.tail for child in data)]
    if whole is None or not len(values := markup.numbers(" ".join(filter(None, texts)))):
        return []
    names = [name.strip() for name in (whole.findtext("LeadOrder") or "").strip(", \n").split(",")]
    check_channel_count(count := len(names))
    ways = []
    for turn in (1, max(round(markup.number(whole, "SampleRate")), 1)):
        if held := len(values) // (count * turn) * count * turn:
            ways.append(values[:held].reshape(-1, count, turn).swapaxes(0, 1).reshape(count, -1))
    if not ways:
        return []
    leads = min(ways, key=lambda rows: np.abs(np.diff(rows)).sum() / rows.size)
    return _channels(whole, list(zip(names, leads, strict=True)))


def _start(root: Element) -> Start:
    def parts(tags: str) -> tuple[float, ...] | None:
        texts = [
            (root.findtext(f"ObservationDateTime/{tag}") or "").strip() for tag in tags.split()
        ]
        return tuple(map(float, texts)) if all(map(str.isdecimal, texts)) else None

    return start_at(parts("Year Month Day"), parts("Hour Minute Second"))


def read(file: File, options: ReadOptions) -> Contents:
    root = markup.parse(file)
    records = [own for own in (_full_disclosure(root), *_strips(root)) if own]
    if not records:
        raise ReadError(NO_RHYTHM_STRIP)
    longest = max(records, key=lambda leads: (leads[0].length, len(leads)))
    others = len(records) - 1
    unread = f"{others} other strip{'s' if others > 1 else ''}, no longer than the one scored"
    return Contents(longest, _start(root), (unread,) if others else ())
