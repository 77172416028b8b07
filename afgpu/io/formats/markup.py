"""XML that is safe to parse, and XML files that are no ECG."""

import math
import re
from xml.etree import ElementTree

import numpy as np

from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.cells import decode, is_mostly_numbers
from afgpu.io.containers import File, head_of
from afgpu.io.recording import Contents, ReadOptions

MAX_BYTES, MAX_TAGS, MAX_DEPTH = 2**28, 500_000, 100


def check_size(file: File) -> None:
    if file.stat().st_size > MAX_BYTES:
        raise ReadError("it is past the limit of 256 MiB for XML")


def parse(file: File) -> ElementTree.Element:
    """The root. A document type is never fetched, and a file that declares entities is refused."""
    check_size(file)
    text = decode(file.read_bytes())
    if "<!ENTITY" in text or "<!ATTLIST" in text:
        raise ReadError("it declares XML entities or attributes, which are not read")
    if text.count("<") > MAX_TAGS:
        raise ReadError(f"it is past the limit of {MAX_TAGS:,} XML tags")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text[:400]) + text[400:])
    except ElementTree.ParseError as error:
        raise ReadError(f"its XML is damaged or truncated at line {error.position[0]}") from None
    level = [root]
    for _ in range(MAX_DEPTH):
        if not (level := [child for element in level for child in element]):
            return root
    raise ReadError(f"its XML nests past the limit of {MAX_DEPTH} deep")


def number(element: ElementTree.Element, tag: str, default: str = "") -> float:
    try:
        value = float((element.findtext(tag) or default).replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ReadError(f"its {tag} is missing, or is not a number")
    return value


def numbers(text: str) -> np.ndarray:
    """Samples that are parted by commas or blanks."""
    try:
        return np.array(text.replace(",", " ").split(), float)
    except ValueError:
        raise ReadError("it is damaged: a lead's samples are not plain numbers") from None


def read(file: File, options: ReadOptions) -> Contents:
    head = head_of(file, 2**20).replace(b"\0", b"").decode("latin-1")
    kinds = "GE MUSE, GE CardioSoft, Philips Sierra or HL7 aECG"
    about_ecg = re.search(r"(?i)<[^<>]{0,200}?(ecg|ekg|wave|lead|channel|sample|signal)", head)
    encoded = about_ecg and re.search(r"[>\"]\s*+[\w+/=\s]{1000}", head)
    if encoded or (about_ecg and is_mostly_numbers(head, 0.03)) or is_mostly_numbers(head):
        raise ReadError(f"it seems to hold a recording, but its XML is not {kinds}")
    raise NotARecordingError(f"it is XML, but not {kinds}")
