"""Text tables with a row for each sample of several recordings, which a column tells apart."""

import re
from array import array
from collections import defaultdict
from typing import NamedTuple

from afgpu.io.cells import split_cells
from afgpu.io.containers import File, remembered
from afgpu.io.formats import text
from afgpu.io.formats.intervals import is_interval_heading
from afgpu.io.formats.layout import HEAD_LINES, Layout, layout_of
from afgpu.io.formats.lines import Lines
from afgpu.io.formats.table import table_of, tidied
from afgpu.io.identifiers import fewest_rows, is_identifier, names_of_rows
from afgpu.io.recording import Contents, ReadOptions

_FOOT = re.compile(r"(?i)(grand )?(total|sum)$|[-=`]{3}")


class _Index(NamedTuple):
    """``spans`` has, for each recording, where each run of its lines begins and ends."""

    lines: Lines
    layout: Layout
    spans: dict[str, array]


def _run_pattern(delimiter: str, places: list[int]) -> re.Pattern[bytes]:
    """It matches a run of lines that agree in some cells, and captures those cells."""
    gap = r"[ \t]++" if delimiter == " " else re.escape(delimiter)
    cell = rf'(?: *+"[^"\n]*+"|[^{delimiter}\r\n]*+)'
    first = [f"({cell})" if at in places else cell for at in range(places[-1] + 1)]
    again = [rf"\{places.index(at) + 1}" if at in places else cell for at in range(places[-1] + 1)]
    end = rf"(?=[{delimiter}\r\n])[^\n]*+\n"
    indent = " *+" if delimiter == " " else ""
    pattern = rf"(?m)^{indent}{gap.join(first)}{end}(?:{indent}{gap.join(again)}{end})*+"
    return re.compile(pattern.encode())


def _spans(
    lines: Lines, start: int, pattern: re.Pattern[bytes], fewest: int, counters: bool
) -> dict[tuple[str, ...], array]:
    """Nothing, if the keys have too few rows each to be recordings."""
    spans, rows = defaultdict[tuple[bytes, ...], array](lambda: array("q")), 0
    for place, block in lines.blocks(start):
        for run in pattern.finditer(block):
            spans[run.groups()].extend((place + run.start(), place + run.end()))
        rows += block.count(b"\n")
        if counters and rows < fewest * (len(spans) - 1):
            return {}
    found: dict[tuple[str, ...], array] = {}
    keys = list(spans) if rows >= fewest * len(spans) else []
    for key, line in zip(
        keys, lines.decode(b"\n".join(map(b"\1".join, keys))).split("\n"), strict=False
    ):
        cells, own = tuple(cell.strip().strip("\"'") for cell in line.split("\1")), spans[key]
        found.setdefault(cells, array("q")).extend(own)
    return found


def _filled_down(spans: dict[tuple[str, ...], array]) -> dict[tuple[str, ...], array]:
    """Rows without a key go with the row above them, as under a spreadsheet's merged cell."""
    blank = next((key for key in spans if not any(key)), None)
    unnamed = spans.pop(blank) if blank is not None else array("q")
    ends = {end: own for own in spans.values() for end in own[1::2]} if unnamed else {}
    for start, end in zip(unnamed[::2], unnamed[1::2], strict=True):
        ends[end] = ends[start] if start in ends else spans.setdefault(blank or (), array("q"))
        ends[end].extend((start, end))
    return spans


@remembered
def _index(file: File, encoding: str | None) -> _Index | None:
    lines = Lines(file, encoding)
    head = lines.head(HEAD_LINES)
    texts = lines.decode(b"".join(head))
    skipped = int(bool(re.match(r'"?sep=', texts)))
    layout = layout_of(tidied(texts))
    rows = [
        split_cells(line, layout.delimiter) for line in texts.split("\n")[skipped + layout.start :]
    ]
    names = [name for name, _ in layout.heading]
    columns = ([row[at] for row in rows if at < len(row)] for at in range(len(names)))
    places = [at for at, cells in enumerate(columns) if is_identifier(names[at], cells)]
    others = [name for at, name in enumerate(names) if at not in places]
    kinds = ["text" if at in places else kind for at, kind in enumerate(layout.kinds)]
    if not places or "number" not in kinds:
        return None
    fewest, may_count = fewest_rows(
        [names[at] for at in places], others, any(map(is_interval_heading, others))
    )
    start = sum(map(len, head[: skipped + layout.start]))
    spans = _filled_down(
        _spans(lines, start, _run_pattern(layout.delimiter, places), fewest, may_count)
    )
    heading = tuple(names[at] for at in places)  # which comes again where files were joined
    spans = {key: own for key, own in spans.items() if key != heading and not _FOOT.match(key[0])}
    if len(spans) < 2:
        return None
    named = zip(names_of_rows(list(spans)), spans.values(), strict=True)
    return _Index(lines, layout._replace(kinds=kinds, unread=()), dict(named))


def parts(file: File, options: ReadOptions) -> list[str]:
    return list(index.spans) if (index := _index(file, options.encoding)) else []


def read(file: File, options: ReadOptions) -> Contents:
    if not (
        options.part and (index := _index(file, options.encoding)) and options.part in index.spans
    ):
        return text.read(file, options)
    own = index.spans[options.part]
    body = index.lines.text(zip(own[::2], own[1::2], strict=True))
    return text.from_table(file, table_of(index.layout, tidied(body)), options)
