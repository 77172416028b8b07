"""Philips Sierra XML, with or without XLI compression."""

from afgpu.io.containers import File
from afgpu.io.formats import markup
from afgpu.io.formats.carts import read_with
from afgpu.io.recording import Contents, ReadOptions


def read(file: File, options: ReadOptions) -> Contents:
    markup.parse(file)  # for its limits, which the library lacks
    return read_with("sierra_xml", "SierraXMLParser", "a Philips Sierra file", file)
