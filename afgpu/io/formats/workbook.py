"""Excel workbooks, of which the sheet with the most rows is read as a text table."""

from afgpu.io.cells import sheet_texts
from afgpu.io.containers import File
from afgpu.io.formats.text import from_text
from afgpu.io.recording import Beats, Channel, ReadOptions


def read(file: File, options: ReadOptions) -> list[Channel] | Beats:
    sheets = sheet_texts(file)
    return from_text(file, max(sheets, key=lambda text: text.count("\n"), default=""), options)
