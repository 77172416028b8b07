"""Tables as people save them, turned into rows of text."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.recording import FEWEST_SAMPLES, check_unpacked_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECIMAL_COMMA = re.compile(r'"?[-+−]?\d+(,\d+(e[-+]?\d+)?)?"?', re.IGNORECASE)


def decode(raw: bytes) -> str:
    """Text in any common encoding, with plain line ends."""
    head = raw[:4096]
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise ReadError("its text is damaged or cut short") from error
        text = raw.decode("cp1252", "replace")
    text = text.removesuffix("\x1a")  # the end-of-file mark of DOS
    if "\0" in text:
        raise ReadError("it is not text, or is damaged")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def read_text(path: File) -> str:
    check_unpacked_size(path.stat().st_size)
    return decode(path.read_bytes())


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

    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            check_unpacked_size(sum(member.file_size for member in archive.infolist()))
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            texts = [_sheet_text(sheet) for sheet in book.worksheets]
    except ReadError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip layers raise
        raise ReadError("it is damaged, or is not an Excel workbook") from error
    return [text for text in texts if text.strip()]


def _sheet_text(sheet: object) -> str:
    sheet.reset_dimensions()  # type: ignore[attr-defined]
    out = io.StringIO()
    for number, row in enumerate(sheet.iter_rows(values_only=True)):  # type: ignore[attr-defined]
        if number > 2**20:
            raise ReadError("a sheet has more rows than Excel allows")
        cells = ("" if cell is None else " ".join(str(cell).split()) for cell in row)
        out.write("\t".join(cells) + "\t\n")
        check_unpacked_size(out.tell())
    return out.getvalue()


def read_rows(path: File) -> list[tuple[int, list[str]]]:
    """The numbered rows of a small table, without the empty ones."""
    texts = sheet_texts(path) if path.suffix.lower() == ".xlsx" else [read_text(path)]
    return rows_of(texts[0].split("\n") if texts else [])


def rows_of(lines: list[str]) -> list[tuple[int, list[str]]]:
    delimiter = find_delimiter(lines[-200:])
    rows = [(number, split_cells(line, delimiter)) for number, line in enumerate(lines, 1)]
    return [(number, cells) for number, cells in rows if any(cells)]


def is_mostly_numbers(text: str, share: float = 0.35) -> bool:
    """Whether a text has as many numbers as a recording, and digits are this ``share`` of it."""
    head = text[:200_000]
    numbers = re.findall(r"(?<![\w.:/-])-?\d+(?:\.\d+)?(?![\d:/-])", head)
    many = len(numbers) >= 2 * FEWEST_SAMPLES and len(set(numbers)) > 20
    return many and sum(map(len, numbers)) > share * len(head)
