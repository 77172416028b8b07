"""What a results folder's rows add up to."""

import os
import re
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, field

from afgpu.archive.rows import Row

MOST_LISTED = 12
_WORTH_A_WARNING = (
    "implausible",
    "could be analysed",
    "broken up",
    "cut short",
    "pause",
    "is suspected",
    "spikes",
    "left out",
    "--signals",
    "checksum",
)


def cause_of(row: Row) -> str:
    """Why a file failed or was skipped, without its name and its numbers, so that it is counted."""
    cause = row["message"].partition(": ")[2] or row["message"]
    stem = os.path.splitext(os.path.basename(row["path"]))[0]
    cause = re.sub(rf"(?<!\S){re.escape(stem)}(?=\.\w)", "*", cause)
    return re.sub(r"(?<=lasts )[\d.,e-]+|(?<=line )\d+", "N", cause)


@dataclass
class Totals:
    """A run's totals, and its ``first`` rows: one more than is worth listing.

    ``skipped`` counts the files that are no recordings, by the reason. ``joined`` counts the
    recordings that are among those ``with_row`` in a joined table.
    """

    with_row: Container[str] = ()
    joined: int = 0
    labels: Counter[str] = field(default_factory=Counter)
    seconds: float = 0.0
    episodes: int = 0
    events: Counter[str] = field(default_factory=Counter)
    first: list[Row] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)

    def add(self, row: Row) -> Row:
        self.labels[row.get("label") or row["status"]] += 1
        self.seconds += row.get("duration_s", 0)
        self.joined += row["status"] != "skipped" and row["record"] in self.with_row
        self.episodes += len(row["af"])
        self.events.update(event[0] for event in row.get("events", ()))
        if row["status"] == "error":
            self.failures.append(row["message"])
        elif row["status"] == "skipped":
            self.skipped[cause_of(row)] += 1
        elif row["status"] == "ok":
            if len(self.first) <= MOST_LISTED:
                self.first.append(row)
            if row["message"] and any(words in row["message"] for words in _WORTH_A_WARNING):
                self.warnings.append(f"{row['record']}: {row['message']}")
        return row
