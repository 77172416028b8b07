"""What to look at first: the calls that the model was least sure of."""

from typing import NamedTuple

import numpy as np

from afgpu.analysis.doubts import doubt
from afgpu.archive.rows import Row
from afgpu.datasets.corrections import Spans
from afgpu.io.spans import lengths, overlaps, union

_LEAST_NEAR_DOUBT = 0.3  # a run of AF too brief to be an episode is sure, and still worth a look
_WHOLE_S, _REVIEWED_SHARE = 64.0, 0.9


class Item(NamedTuple):
    """``kind`` is episode, nearly, whole (a short recording without AF) or added."""

    kind: str
    start_s: float
    end_s: float
    p_af: float | None
    doubt: float


def items_of(row: Row) -> list[Item]:
    """The most doubtful first."""
    items = [Item("episode", a, b, p, doubt(p)) for a, b, p in row["af"]]
    for a, b, p in row.get("nearly_af", ()):
        items.append(Item("nearly", a, b, p, max(doubt(p), _LEAST_NEAR_DOUBT)))
    if row["status"] == "ok" and not items and row["duration_s"] <= _WHOLE_S:
        items = [Item("whole", 0.0, row["duration_s"], row["p_af"], doubt(row["p_af"]))]
    return sorted(items, key=lambda item: -item.doubt)


def with_added(items: list[Item], spans: Spans) -> list[Item]:
    """And the reviewer's own stretches, so that those can be found again."""
    called = union(np.array([item[1:3] for item in items]))
    own = np.array([span[:2] for span in spans]).reshape(-1, 2)
    new = own[overlaps(own, called) < 0.01].tolist()
    return items + [Item("added", start_s, end_s, None, 0.0) for start_s, end_s in new]


def verdicts(items: list[Item], spans: Spans) -> list[str | None]:
    """The reviewer's label on most of each item, or None while some of it is not reviewed."""
    if not (items and spans):
        return [None] * len(items)
    places, labels = np.array([item[1:3] for item in items]), sorted({span.label for span in spans})
    by_label = ([span[:2] for span in spans if span.label == label] for label in labels)
    seconds = np.stack([overlaps(places, np.array(own)) for own in by_label])
    reviewed = seconds.sum(0) >= _REVIEWED_SHARE * lengths(places)
    commonest = (labels[most] for most in seconds.argmax(0))
    return [label if done else None for label, done in zip(commonest, reviewed, strict=True)]
