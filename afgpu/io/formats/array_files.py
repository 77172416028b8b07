"""Files of named arrays, behind one interface, and reading one exam of such a file."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.containers import File, remembered
from afgpu.io.formats.array_store import ArrayStore, lineage
from afgpu.io.formats.axes import MOST_LEADS
from afgpu.io.formats.exams import Holding, Plan, plan_of
from afgpu.io.formats.variables import RATE, interpret_variables
from afgpu.io.leads import ecg_merit
from afgpu.io.recording import Contents, ReadOptions, check_unpacked_size

_MOST_DESCRIBED = 300  # arrays of one recording whose attributes are read
Opener = Callable[[File], AbstractContextManager[ArrayStore]]


class _Exam(NamedTuple):
    holding: Holding
    places: tuple[int, ...]


@remembered
def _plan(
    file: File, opener: Opener, fs: float | None, signals: str | None, lead_is_named: bool
) -> Plan:
    with opener(file) as store:
        return plan_of(store, fs, signals, lead_is_named)


def _planned(file: File, opener: Opener, options: ReadOptions) -> Plan:
    return _plan(file, opener, options.fs, options.signals, bool(options.lead))


def _names(name: str, holding: Holding) -> Iterator[str]:
    if holding.ids:
        return iter(holding.ids)
    places = product(*(range(count) for _, count in holding.axes))
    return ("/".join(filter(None, (name, *map(str, own)))) for own in places)


def parts(file: File, opener: Opener, options: ReadOptions) -> list[str]:
    holdings = _planned(file, opener, options).holdings
    return [part for name, holding in holdings.items() for part in _names(name, holding)]


def _find(plan: Plan, part: str) -> _Exam | None:
    if (only := plan.holdings.get("")) and only.ids:
        return _Exam(only, (only.ids[part],)) if part in only.ids else None
    steps = part.split("/")
    for depth in range(len(steps), -1, -1):
        holding, rest = plan.holdings.get("/".join(steps[:depth])), steps[depth:]
        if holding and len(rest) == len(holding.axes) and all(map(str.isdecimal, rest)):
            places = tuple(map(int, rest))
            within = all(at < count for at, (_, count) in zip(places, holding.axes, strict=True))
            return _Exam(holding, places) if within else None
    return None


def _exam_variables(store: ArrayStore, plan: Plan, exam: _Exam) -> dict[str, np.ndarray]:
    """Its signals, and what describes them in their own group and in those above it."""
    keys, axes = exam.holding.keys, dict(exam.holding.axes)
    variables: dict[str, np.ndarray] = {}
    for group in lineage(keys[0]):
        variables |= store.attributes(group)
        for key in plan.descriptions.get(group, ()):
            name, values = store.name_of(key), store.take(key)
            for_each = RATE.fullmatch(name) and axes and values.size == next(iter(axes.values()))
            variables[name] = values.ravel()[exam.places[:1]] if for_each else values
    places = dict(zip(axes, exam.places, strict=True))
    index = tuple(places.get(axis, slice(None)) for axis in range(max(axes, default=-1) + 1))
    for key in keys:
        variables |= store.attributes(key) if key != keys[0] else {}
        name = store.name_of(key)  # which, for an exam's only array, may be the exam's
        variables[name if keys[1:] or ecg_merit(name) is not None else ""] = store.take(key, index)
    return variables


def _all_variables(store: ArrayStore) -> dict[str, np.ndarray]:
    """Each array by its own name, or by its whole path where two long ones have the same."""
    entries = store.entries()
    check_unpacked_size(sum(entry.bytes_loaded for entry in entries.values()))
    variables: dict[str, np.ndarray] = {}
    for path in dict.fromkeys(
        path for key in list(entries)[:_MOST_DESCRIBED] for path in lineage(key)
    ):
        variables |= store.attributes(path)
    names = {key: store.name_of(key) for key in entries}
    long = Counter(names[key] for key, own in entries.items() if math.prod(own.shape) > MOST_LEADS)
    for key, name in names.items():
        variables[key.replace("/", " ") if long[name] > 1 else name] = store.whole(key)
    return variables


def read(file: File, opener: Opener, options: ReadOptions) -> Contents:
    """The exam ``options.part``, or the file as one recording."""
    plan, exam = _planned(file, opener, options), None
    # A part that --signals has named can be read again without it.
    for signals in (options.signals, "exams", "leads") if options.part else ():
        plan = _planned(file, opener, replace(options, signals=signals))
        if exam := _find(plan, options.part or ""):
            break
    if options.part and not exam:
        raise ReadError(f"it holds no exam {options.part}")
    with opener(file) as store:
        variables = _exam_variables(store, plan, exam) if exam else _all_variables(store)
    contents = interpret_variables(file, variables, options)
    return contents.besides(plan.unread, exam.holding.notes if exam else plan.notes)
