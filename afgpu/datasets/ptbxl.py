"""PTB-XL's own table of recordings, patients, statements and folds."""

import re
from pathlib import Path
from typing import NamedTuple

from afgpu.datasets.diagnoses import label_of_scp
from afgpu.errors import ReadError
from afgpu.io.cells import read_rows

TABLE_NAME = "ptbxl_database.csv"
_COLUMNS = "filename_lr", "filename_hr", "patient_id", "scp_codes", "strat_fold"


class Exam(NamedTuple):
    """One row of PTB-XL's table."""

    header: Path
    patient: str
    label: str
    fold: str


def read_ptbxl(table: Path) -> list[Exam]:
    """Return each exam once: at 100 Hz, or at 500 Hz if only that is there."""
    (_, heading), *rows = read_rows(table)
    if missing := [name for name in _COLUMNS if name not in heading and name != "filename_hr"]:
        raise ReadError(f"{table}: it has no column {missing[0]}")
    exams = []
    for _, cells in rows:
        by_heading = dict(zip(heading, cells, strict=False))
        slow, fast, patient, codes, fold = map(by_heading.get, _COLUMNS)
        headers = [table.parent / f"{name}.hea" for name in (slow, fast) if name]
        if header := next((one for one in headers if one.is_file()), None):
            # A statement counts whatever its likelihood, which is 0 for most rhythms.
            label = label_of_scp(re.findall(r"'([^']+)'", codes or ""))
            exams.append(Exam(header, f"ptbxl/{str(patient).removesuffix('.0')}", label, str(fold)))
    return exams


def patients_by_exam(table: Path) -> dict[str, str]:
    """Return each exam's patient, by the number of the exam's files, such as ``00001``."""
    (_, heading), *rows = read_rows(table) or [(0, [])]
    named = (dict(zip(heading, cells, strict=False)) for _, cells in rows)
    return {
        row["filename_lr"].rpartition("/")[2].removesuffix("_lr"): row["patient_id"].removesuffix(
            ".0"
        )
        for row in named
        if {"filename_lr", "patient_id"} <= row.keys()
    }
