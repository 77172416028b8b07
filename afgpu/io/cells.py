"""Tables as people save them, turned into rows of text."""

import csv
import io
import re
import zipfile
from collections import Counter
from typing import Any

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.formats.libraries import guarded
from afgpu.io.output import unguarded
from afgpu.io.recording import FEWEST_SAMPLES, check_unpacked_size

# Unicode, and the code pages in which Windows and its spreadsheets save text.
_ENCODINGS = (
    "ascii utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 cp932 cp949 gb18030 big5".split()
)
_ENCODINGS += "cp1250", "cp1251", "cp1252", "cp1253", "cp1254"
_DECIMAL_COMMA = re.compile(r'"?[-+−]?\d+(,\d+(e[-+]?\d+)?)?"?', re.IGNORECASE)
Rows = list[tuple[int, list[str]]]  # each with its line's number


def encoding_of(raw: bytes) -> str:
    """Return the name of the encoding that some text is most likely in."""
    from chardet import detect

    return detect(raw, include_encodings=_ENCODINGS, max_bytes=len(raw) + 1)["encoding"] or "ascii"


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Return text with plain line ends, and without a byte-order mark or DOS's end of file."""
    try:
        text = raw.decode(encoding or encoding_of(raw)).removeprefix("\ufeff").removesuffix("\x1a")
    except UnicodeDecodeError as error:
        raise ReadError("its text is damaged or cut short, or needs another --encoding") from error
    if "\0" in text:
        raise ReadError("it is not text, or is damaged")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def read_text(path: File, encoding: str | None = None) -> str:
    """Return a file's text, as :func:`decode` gives it."""
    if not path.is_file():
        raise ReadError("no such file")
    check_unpacked_size(path.stat().st_size)
    return decode(path.read_bytes(), encoding)


def find_delimiter(lines: list[str]) -> str:
    """What parts the cells of most lines; a space stands for any run of blanks."""
    bare = [re.sub(r'"[^"]*"', "q", line).strip(" ") for line in lines if line.strip()]
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in line for line in bare) > len(bare):
            spaced = sum(_spaced_decimal_commas(line) for line in bare)
            return " " if delimiter == "," and 2 * spaced > len(bare) else delimiter
    widths = Counter(len(line.split()) > 1 for line in bare)
    return " " if widths[True] > widths[False] else ";"


def _spaced_decimal_commas(line: str) -> bool:
    cells = line.split()
    return len(cells) > 1 and all(_DECIMAL_COMMA.fullmatch(cell) for cell in cells)


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = re.findall(r"\"[^\"]*\"|\[[^\]]*\]|'[^']*'|\S+", line)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise ReadError("a line is too long to be a row of a table") from error
    return [cell.strip().strip("\"'").strip() for cell in cells]


def sheet_texts(path: File) -> list[str]:
    """Each sheet of an Excel workbook that holds anything, as tab-separated text."""
    import openpyxl

    with guarded("an Excel workbook"), path.open("rb") as file:
        check_unpacked_size(sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        return [text for text in map(_sheet_text, book.worksheets) if text.strip()]


def _sheet_text(sheet: Any) -> str:
    sheet.reset_dimensions()
    out = io.StringIO()
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number > 2**20:
            raise ReadError("a sheet has more rows than Excel allows")
        cells = ("" if cell is None else " ".join(str(cell).split()) for cell in row)
        out.write("\t".join(cells) + "\t\n")
        check_unpacked_size(out.tell())
    return out.getvalue()


def read_rows(path: File, encoding: str | None = None) -> Rows:
    """Return the rows of a small text, Excel or Parquet table, without the empty ones."""
    if (suffix := path.suffix.lower()) not in (".xlsx", ".parquet") or not path.is_file():
        return rows_of(read_text(path, encoding))
    if suffix == ".xlsx":
        lines = enumerate(next(iter(sheet_texts(path)), "").split("\n"), 1)
        return [(number, line.split("\t")) for number, line in lines if line.strip()]
    from pyarrow import parquet, types

    with guarded("a Parquet file"), path.open("rb") as file:
        names = [one.name for one in parquet.read_schema(file) if not types.is_nested(one.type)]
        rows = (row.values() for row in parquet.read_table(file, columns=names).to_pylist())
        return list(enumerate([names, *(["" if c is None else str(c) for c in r] for r in rows)]))


def rows_of(text: str) -> Rows:
    """Split a table's text into cells. A quoted cell may run over several lines."""
    text = re.sub(r'^"?sep=.*', "", text)
    delimiter = find_delimiter(re.sub(r'"[^"]*"', "q", text[:200_000]).split("\n")[-200:])
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, row) for row in reader]
    except csv.Error:
        raise ReadError(f"line {reader.line_num} has an open quote, or is too long") from None
    plain = (
        (at, [unguarded(re.sub("^'(.*)'$", r"\1", c.strip())) for c in row]) for at, row in rows
    )
    return [(number, cells) for number, cells in plain if any(cells)]


def is_mostly_numbers(text: str, share: float = 0.35) -> bool:
    """Whether a text has as many numbers as a recording, and digits are this ``share`` of it."""
    head = text[:200_000]
    numbers = re.findall(r"(?<![\w.:/-])-?\d+(?:\.\d+)?(?![\d:/-])", head)
    many = len(numbers) >= 2 * FEWEST_SAMPLES and len(set(numbers)) > 20
    return many and sum(map(len, numbers)) > share * len(head)
