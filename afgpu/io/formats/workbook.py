"""Excel workbooks. Each sheet that holds a recording is read as a text table is."""

from dataclasses import replace

from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.cells import sheet_texts
from afgpu.io.containers import Extract, File, remembered
from afgpu.io.formats import format_of
from afgpu.io.recording import FEWEST_SAMPLES, Beats, Contents, ReadOptions


def _sheets_of(file: File) -> list[Extract]:
    texts = enumerate(sheet_texts(file), 1)
    return [Extract(file, f"{number}.tsv", text.encode()) for number, text in texts]


_sheets = remembered(_sheets_of, files=1)


def _parts_of(sheet: Extract, options: ReadOptions) -> list[str]:
    return own.parts(sheet, options) if (own := format_of(sheet)) else []


def _read(sheet: Extract, options: ReadOptions) -> Contents:
    own = format_of(sheet)
    assert own is not None
    return own.read(sheet, options)


def _may_be_a_recording(sheet: Extract, options: ReadOptions) -> bool:
    is_long = sheet.read_bytes().count(b"\t") > FEWEST_SAMPLES
    try:
        # A bare list is tried as intervals, as the model is not known yet.
        found = (
            None
            if _parts_of(sheet, options)
            else _read(sheet, replace(options, intervals=True)).found
        )
    except NotARecordingError:
        return False
    except ReadError:  # a long sheet that cannot be read gets a row that says why
        return is_long
    return is_long or isinstance(found, Beats)


@remembered
def _recordings(file: File, options: ReadOptions) -> list[Extract]:
    """Failing any, the largest sheet, whose reading will say what is wrong."""
    if not (sheets := _sheets(file)):
        raise ReadError("it is empty")
    found = [one for one in sheets if _may_be_a_recording(one, options)] if sheets[1:] else []
    return found or [max(sheets, key=lambda sheet: sheet.stat().st_size)]


def parts(file: File, options: ReadOptions) -> list[str]:
    """List the sheets by their number, as their names are often those of people."""
    first, *others = sheets = _recordings(file, replace(options, intervals=False))
    if not others:
        return _parts_of(first, options)
    return [
        f"sheet{sheet.stem}/{part}".rstrip("/")
        for sheet in sheets
        for part in _parts_of(sheet, options) or [""]
    ]


def read(file: File, options: ReadOptions) -> Contents:
    sheets = _recordings(file, replace(options, part=None, intervals=False))
    if len(sheets) == 1:
        return _read(sheets[0], options)
    name, _, part = (options.part or "").partition("/")
    if not (sheet := {f"sheet{own.stem}": own for own in sheets}.get(name)):
        raise ReadError(f"it holds no exam {options.part}")
    return _read(sheet, replace(options, part=part or None))
