"""XML that is safe to parse, and XML files that are no ECG."""

import re
from xml.etree import ElementTree

from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.cells import decode
from afgpu.io.containers import File
from afgpu.io.recording import Channel, ReadOptions

MAX_BYTES, MAX_TAGS, MAX_DEPTH = 2**28, 500_000, 100


def parse(file: File) -> ElementTree.Element:
    """The root. A document type is never fetched, and a file that declares entities is refused."""
    if file.stat().st_size > MAX_BYTES:
        raise ReadError("it is past the limit of 256 MiB for XML")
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


def read(file: File, options: ReadOptions) -> list[Channel]:
    raise NotARecordingError("it is XML, but not GE MUSE, Philips Sierra or HL7 aECG")
