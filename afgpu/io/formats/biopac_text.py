"""AcqKnowledge's text export: the interval, then a name and a unit for each channel."""

import re

from afgpu.errors import ReadError
from afgpu.io.cells import read_text
from afgpu.io.containers import File
from afgpu.io.formats.table import parse_table
from afgpu.io.recording import Channel, Contents, ReadOptions, check_channel_count

_HEAD = re.compile(r"(?m)^\s*(\d*[.,]?\d+) (m?)sec/sample.*\n\s*(\d{1,9}) channels?.*\n")


def read(file: File, options: ReadOptions) -> Contents:
    text = read_text(file, options.encoding)
    head = _HEAD.search(text[:10_000])
    if not head or not (interval := float(head[1].replace(",", "."))):
        raise ReadError("its AcqKnowledge header is damaged or truncated")
    check_channel_count(count := int(head[3]))
    # After the channels come a heading, and a row of how many samples each has.
    *above, body = text[head.end() :].split("\n", 2 * count + 2)
    columns = parse_table(body).columns
    if len(above) < 2 * count or len(columns) < count:
        raise ReadError(f"it is truncated, or does not hold the {count} channels that it names")
    fs, channels = round((1000 if head[2] else 1) / interval, 6), []
    for at, column in enumerate(columns[-count:]):
        name, unit = (line.strip(" \t,;") for line in above[2 * at : 2 * at + 2])
        channels.append(Channel.of(column.values, fs, name, unit))
    return Contents(channels)
