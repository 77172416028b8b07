"""The rule that keeps people's names and dates out: only codes and our own words get through."""

import re
from collections.abc import Collection, Sequence
from itertools import zip_longest

from afgpu.io.leads import is_lead_name, other_signal_word

_WORDS = """ecg ekg exg egm lead channel chan ch signal sig data raw clean filtered value sample cal
cardiac left right la ra ll rl id exam record recording rec subject subj sub patient pat participant
case study control visit session ses trial run day file sheet arr cell row group train val test
tracing pre post hr lr""".split()
_TOKEN = re.compile(r"[^\W\d_]+\d?[rR]?\b|[^\W\d_]+|\d+")
_HASH = re.compile(r"(?i)(?=.*\d)[\da-f]{12,}|[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}")
_YEAR, _PART = r"(19|20)\d\d", r"[0-3]\d"
_DATE = re.compile(
    rf"(?<!\d)({_YEAR}\D\d\d?\D\d\d?|\d\d?\D\d\d?\D{_YEAR}|\d\d?[./]\d\d?[./]\d\d)(?!\d)"
)
_COMPACT_DATE = re.compile(
    rf"(?<!\d)({_YEAR}{_PART * 2}|{_PART * 2}{_YEAR})(\d{{4}}|\d{{6}})?(?!\d)"
)


def _is_our_word(token: str) -> bool:
    word = token.rstrip("0123456789").lower()
    return word in _WORDS or word.removesuffix("s") in _WORDS or is_lead_name(token)


def is_code(text: str) -> bool:
    """Whether a text has only numbers that are no date, our words, and a letter or two capitals."""
    if text.isdecimal() or _HASH.fullmatch(text):
        return True
    letters = r"[A-Za-z]?\d*" + (r"|[A-Z]{2}\d*" if re.search(r"\d", text) else "")
    plain = (re.fullmatch(letters, one) or _is_our_word(one) for one in _TOKEN.findall(text))
    return all(plain) and text.isascii() and not _DATE.search(text)


def _are_codes(texts: Collection[str]) -> bool:
    """One long number may look like a date by chance, but not every one."""
    return all(map(is_code, texts)) and not all(map(_COMPACT_DATE.search, texts))


def numbering(parts: Sequence[str]) -> list[dict[str, str]]:
    """Number from 1 the texts at each step of some paths, unless all of them are codes."""
    levels = zip_longest(*(part.split("/") for part in parts))
    named = (
        [one for one in dict.fromkeys(own) if one and (one.isdecimal() or not is_lead_name(one))]
        for own in levels
    )
    return [
        {} if _are_codes(own) else {one: str(at) for at, one in enumerate(own, 1)} for own in named
    ]


def renamed(part: str, names: list[dict[str, str]]) -> str:
    steps = enumerate(part.split("/"))
    return "/".join(names[at].get(step, step) if names[at:] else step for at, step in steps)


def lead_name(heading: str) -> str:
    """Return what a heading says of a signal. A line above a table may be about a person."""
    if is_code(heading) and not re.search(r"\d{4}|^[\d\W]{3,}$", heading):
        return heading
    heading = re.sub(r"(?i)ЭКГ|心[电電][图図圖]?|electrocardiogram", " ECG ", heading)
    words = [one for one in _TOKEN.findall(heading.replace("_", " ")) if _is_our_word(one)]
    return " ".join(filter(None, [*words, other_signal_word(heading)]))
