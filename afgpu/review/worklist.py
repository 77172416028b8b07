"""What to look at first: the recordings and the calls that the model was least sure of."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from afgpu.analysis.doubts import doubt
from afgpu.analysis.events import NAMES, SHORT_NAMES
from afgpu.archive.rows import Row
from afgpu.datasets.corrections import Corrections, labelled
from afgpu.errors import UsageError
from afgpu.io.formats.label_table import label_text
from afgpu.io.output import printable
from afgpu.io.spans import lengths, overlaps, union
from afgpu.models.flags import EVENT_KINDS

_LEAST_NEAR_DOUBT = 0.3  # a run of AF too brief to be an episode is sure, and still worth a look
_FLUTTER_DOUBT = 0.5  # its probability is not stored, and it is often confused with AF
_WHOLE_S, _REVIEWED_SHARE = 64.0, 0.9
RecordingRow = dict[str, Any]
_ORDERS: dict[str, Callable[[RecordingRow], Any]] = {
    "doubt": lambda one: -one["doubt"],
    "burden": lambda one: 1 if one["burden"] is None else -one["burden"],
    "event": lambda one: EVENT_KINDS.index(one["events"][0]) if one["events"] else len(EVENT_KINDS),
    "name": lambda one: one["id"],
}


class Item(NamedTuple):
    """A call to review, of the ``kind`` episode, flutter, nearly, whole or added."""

    kind: str
    start_s: float
    end_s: float
    p_af: float | None
    doubt: float


def _spans(items: Iterable[Item]) -> np.ndarray:
    return np.array([item[1:3] for item in items]).reshape(-1, 2)


def _mostly_in(items: list[Item], spans: np.ndarray) -> np.ndarray:
    return 2 * overlaps(_spans(items), spans) > lengths(_spans(items))


def items_of(row: Row) -> list[Item]:
    """Return the model's calls, the most doubtful first."""
    items = [Item("episode", a, b, p, doubt(p)) for a, b, p in row["af"]]
    near = row.get("nearly_af", ())
    nearly = [Item("nearly", a, b, p, max(doubt(p), _LEAST_NEAR_DOUBT)) for a, b, p in near]
    events = (event for event in row.get("events", ()) if event[0] == "flutter")
    if flutter := [Item("flutter", a, b, None, _FLUTTER_DOUBT) for _, a, b, _ in events]:
        taken = zip(items, _mostly_in(items, _spans(flutter)), strict=True)
        items = [item._replace(kind="flutter") if is_taken else item for item, is_taken in taken]
        for more in (flutter, nearly):
            free = overlaps(_spans(more), union(_spans(items))) == 0
            items += [item for item, is_free in zip(more, free, strict=True) if is_free]
    else:
        items += nearly
    if row["status"] == "ok" and not items and row["duration_s"] <= _WHOLE_S:
        items = [Item("whole", 0.0, row["duration_s"], row["p_af"], doubt(row["p_af"]))]
    return sorted(items, key=lambda item: -item.doubt)


def _rhythm_labels(corrections: Corrections) -> list[str]:
    return sorted({one.label for one in corrections if one.kind == "rhythm"})


def with_added(items: list[Item], corrections: Corrections) -> list[Item]:
    """Add the reviewer's own stretches, so that those can be found again."""
    own = [labelled(corrections, label) for label in _rhythm_labels(corrections)]
    spans = np.concatenate([_spans([]), *own])
    new = sorted(spans[overlaps(spans, union(_spans(items))) < 0.01].tolist())
    return items + [Item("added", start_s, end_s, None, 0.0) for start_s, end_s in new]


def verdicts(items: list[Item], corrections: Corrections) -> list[str | None]:
    """Return the reviewer's label on most of each item, or None while some is not reviewed."""
    if not (items and (labels := _rhythm_labels(corrections))):
        return [None] * len(items)
    places = _spans(items)
    seconds = np.stack([overlaps(places, labelled(corrections, label)) for label in labels])
    reviewed = seconds.sum(0) >= _REVIEWED_SHARE * lengths(places)
    commonest = (labels[most] for most in seconds.argmax(0))
    return [label if done else None for label, done in zip(commonest, reviewed, strict=True)]


def listing(called: Row, now: Row, corrections: Corrections) -> RecordingRow:
    """Return a recording's line in the list. Its doubt is that of its worst unreviewed call."""
    items = items_of(called)
    left = [
        item for item, said in zip(items, verdicts(items, corrections), strict=True) if not said
    ]
    kinds = {event[0] for event in now.get("events", ())}
    return {
        "record": printable(called["record"]),
        "label": now.get("label", now["status"]),
        "burden": now.get("af_burden"),
        "events": [kind for kind in EVENT_KINDS if kind in kinds],
        "doubt": left[0].doubt if left else -1.0 - (called["status"] != "ok"),
        "left": len(left),
        "corrected": bool(corrections),
    }


def _is_found(one: RecordingRow, query: str) -> bool:
    """A name is searched anywhere, and the words that are shown beside it from their start."""
    shown = [one["label"], label_text(one["label"]), "noise" if one["label"] == "noisy" else ""]
    shown.append("to review" if one["left"] else "reviewed" if one["corrected"] else "")
    for kind in one["events"]:
        shown += [kind, NAMES[kind], *SHORT_NAMES[kind].split(" or "), SHORT_NAMES[kind]]
    return query in one["record"].casefold() or any(w.casefold().startswith(query) for w in shown)


def found(listings: list[RecordingRow], query: str, order: str) -> list[RecordingRow]:
    """Return the listings that match a query, in the order asked for."""
    if order not in _ORDERS:
        raise UsageError(f"recordings are sorted by one of {', '.join(_ORDERS)}")
    query = " ".join(query.casefold().split())
    return sorted(
        (one for one in listings if not query or _is_found(one, query)), key=_ORDERS[order]
    )
