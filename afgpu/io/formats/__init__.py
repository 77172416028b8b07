"""One module for each file format, and the table of them.

A module has ``read(file, options)``, which returns the file's ``Contents``. If a file can hold
many recordings, it also has ``parts(file, options)``, which names them; ``options.part`` is then
one of those. If it reads other files too, ``companions(file)`` lists them.
Modules are imported on use, as some need slow libraries.
"""

import re
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

from afgpu.errors import ReadError
from afgpu.io.containers import File, head_of, remembered
from afgpu.io.identifiers import ID_HEADING, part_names
from afgpu.io.leads import is_lead_name, is_other_signal, named_channels
from afgpu.io.names import numbering, renamed
from afgpu.io.recording import Beats, Channel, Contents, ReadOptions

_TEXT = ".csv .tsv .txt"
_HEAD_BYTES = 4096
_OF_A_SIGNAL = "signal="


class Format(NamedTuple):
    """A file format. A file is of the first that has its suffix and whose ``marker`` it matches.

    A format that is ``all_ecg`` holds nothing else, so its unnamed signals need no checking.
    """

    module: str
    suffixes: str
    marker: str = ""
    all_ecg: bool = False
    has_parts: bool = False

    @property
    def _code(self) -> Any:
        return import_module(f"afgpu.io.formats.{self.module}")

    def own_parts(self, file: File, options: ReadOptions) -> list[str]:
        """Return the file's own names for its recordings; none if it holds only one."""
        own = self._code.parts(file, options) if self.has_parts else []
        if own or self.all_ecg or options.signals != "exams":
            return own
        signals = _unnamed_signals(self._code.read(file, replace(options, keep_ids=True)))
        return list(signals) if len(signals) > 1 else []

    def parts(self, file: File, options: ReadOptions) -> list[str]:
        """Return those names, or numbers in place of any that are not plainly codes."""
        own = self.own_parts(file, options)
        numbers = [] if options.keep_ids else numbering(own)
        return [renamed(part, numbers) for part in own] if any(numbers) else own

    def own_part(self, file: File, part: str, options: ReadOptions) -> str:
        """Return the file's own name for a recording that goes by that, or by a number."""
        return (
            part
            if options.keep_ids
            else renamed(part, _numbered(file, self, replace(options, part=None)))
        )

    def read(self, file: File, options: ReadOptions) -> Contents:
        if not (part := options.part and self.own_part(file, options.part, options)):
            return self._code.read(file, options)
        if part.startswith(_OF_A_SIGNAL):
            whole = self._code.read(file, replace(options, part=None, keep_ids=True))
            if signal := _unnamed_signals(whole).get(part):
                return replace(whole, found=[signal])
        if not self.has_parts:
            raise ReadError("no such file")
        return self._code.read(file, replace(options, part=part))

    def companions(self, file: File) -> list[File]:
        """Return the other files that a recording is read from."""
        return self._code.companions(file) if hasattr(self._code, "companions") else []


@remembered
def _numbered(file: File, own: Format, options: ReadOptions) -> list[dict[str, str]]:
    steps = numbering(own.own_parts(file, options))
    return [{number: name for name, number in numbers.items()} for numbers in steps]


def _unnamed_signals(contents: Contents) -> dict[str, Channel]:
    """The signals that ``--signals exams`` parts from each other, by the names of their parts."""
    channels = [] if isinstance(contents.found, Beats) else named_channels(contents.found)
    if any(is_lead_name(one.name) for one in channels):
        return {}
    possible = [one for one in channels if not is_other_signal(one.name, scalp=False)]
    names = part_names(_OF_A_SIGNAL + one.name.replace("/", "-") for one in possible)
    return {name: replace(one, name="ECG") for name, one in zip(names, possible, strict=True)}


FORMATS = (
    Format("wfdb_record", ".hea", all_ecg=True),
    Format("edf", ".edf .bdf"),
    Format("scp", ".scp .ecg", r"(?s)^.{0,16}SCPECG", all_ecg=True),
    Format("ishne", ".ecg .ishne", all_ecg=True),
    Format("dicom", ".dcm .dicom", all_ecg=True),
    Format("scp", ".scp", all_ecg=True),
    Format("mfer", ".mwf .mfer"),
    Format("muse", ".xml", r"<RestingECG\b", all_ecg=True),
    Format("sierra", ".xml", r"<(\w+:)?restingecgdata\b", all_ecg=True),
    Format("aecg", ".xml", r"<(\w+:)?AnnotatedECG\b", all_ecg=True, has_parts=True),
    Format("cardiosoft", ".xml", r"<CardiologyXML\b", all_ecg=True),
    Format("unisens", ".xml", r"<(\w+:)?unisens\b"),
    Format("markup", ".xml"),
    Format("mne_raw", ".vhdr .fif"),
    Format("eeglab", ".set"),
    Format("vital", ".vital"),
    Format("json_samples", ".json", has_parts=True),
    Format("arrays", ".npy .npz", has_parts=True),
    Format("hdf5", ".h5 .hdf5 .hdf", has_parts=True),
    Format("matlab", ".mat", has_parts=True),
    Format("parquet", ".parquet", has_parts=True),
    Format("kardia", ".atc", all_ecg=True),
    Format("fit", ".fit"),
    Format("hrm", ".hrm"),
    Format("acq", ".acq"),
    Format("xdf", ".xdf"),
    Format("wav", ".wav"),
    Format("workbook", ".xlsx", has_parts=True),
    Format(
        "watch_rows",
        _TEXT,
        r"(?i)^(.*sep=.*\n)?(.*\bwaveform_samples\b|(?=.*\bfrequency\b)(?=.*\bduration\b).*\bsignal\b[^\n:=]*\n)",
        has_parts=True,
    ),
    Format("opensignals", _TEXT, r"^.{0,4}# OpenSignals Text"),
    Format("labchart", _TEXT, r"^.{0,4}Interval=\t"),
    Format("biopac_text", _TEXT, r"(?m)^\s*[\d.,]+ m?sec/sample"),
    Format("wide_table", _TEXT, r"(?m)^(?:[^,;\t \n]*+[,;\t ]++){120}", has_parts=True),
    Format("long_table", _TEXT, ID_HEADING, has_parts=True),
    Format("text", f"{_TEXT} .rr"),
)
_BY_SUFFIX = {
    suffix: [one for one in FORMATS if suffix in one.suffixes.split()]
    for suffix in " ".join(one.suffixes for one in FORMATS).split()
}
SUFFIXES = tuple(_BY_SUFFIX)
SUFFIXES_WITH_PARTS = {
    suffix for suffix, own in _BY_SUFFIX.items() if any(f.has_parts for f in own)
}


def format_of(file: File) -> Format | None:
    """DICOM files often have no suffix, or a number for one, and are known by their head."""
    candidates = _BY_SUFFIX.get(file.suffix.lower(), [])
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        unnamed = not file.suffix[1:].isalpha() or file.suffix.lower() == ".ima"
        return _BY_SUFFIX[".dcm"][0] if unnamed and head_of(file, 132)[128:] == b"DICM" else None
    head = head_of(file, _HEAD_BYTES).replace(b"\0", b"").decode("latin-1")  # UTF-16 too
    head = re.sub(r"\r\n?", "\n", head)
    return next(one for one in candidates if re.search(one.marker, head))
