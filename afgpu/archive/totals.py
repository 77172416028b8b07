"""What a results folder's rows add up to."""

from collections import Counter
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
)


@dataclass
class Totals:
    """``first`` holds the first rows that were scored: one more than is worth listing."""

    labels: Counter[str] = field(default_factory=Counter)
    seconds: float = 0.0
    episodes: int = 0
    events: Counter[str] = field(default_factory=Counter)
    first: list[Row] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def add(self, row: Row) -> Row:
        self.labels[row.get("label") or row["status"]] += 1
        self.seconds += row.get("duration_s", 0)
        self.episodes += len(row["af"])
        self.events.update(event[0] for event in row.get("events", ()))
        if row["status"] == "error":
            self.failures.append(row["message"])
        elif row["status"] == "ok":
            if len(self.first) <= MOST_LISTED:
                self.first.append(row)
            if row["message"] and any(words in row["message"] for words in _WORTH_A_WARNING):
                self.warnings.append(f"{row['record']}: {row['message']}")
        return row
