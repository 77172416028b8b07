"""Finding the exams among a file's arrays.

Signals that share their beats are the leads of one exam, and signals that do not are exams of
their own. That is asked of the arrays in a group, of an array's rows, and of the groups. Arrays of
one kind are judged by the first few of them, so that a file of many exams is listed quickly.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from afgpu.errors import ReadError
from afgpu.io.formats.array_store import ArrayStore, group_of
from afgpu.io.formats.axes import MOST_LEADS, MOST_MAPPED_LEADS, Axes, exam_axes
from afgpu.io.formats.signal_arrays import SignalArrays
from afgpu.io.formats.variables import stated_leads
from afgpu.io.identifiers import part_names
from afgpu.io.lead_grouping import LeadGrouping, compared, group_leads
from afgpu.io.leads import is_lead_name
from afgpu.io.recording import MAX_CHANNELS, Channel

MOST_EXAMS = 10_000_000
_NOT_LEADS = "left out: its other signals, whose beats differ; without --lead, each is an exam"


class Holding(NamedTuple):
    """Arrays that hold one exam, or one at each place on some ``axes``.

    ``ids`` gives the place of each exam, if they have names of their own.
    """

    keys: tuple[str, ...]
    axes: Axes = ()
    notes: tuple[str, ...] = ()
    ids: dict[str, int] | None = None

    @property
    def exams(self) -> int:
        return math.prod(size for _, size in self.axes)


@dataclass(frozen=True)
class Plan:
    """A file's ``holdings`` by name; none if it is one recording, of which ``notes`` are said.

    ``descriptions`` lists, for each group, the arrays that say how to read the signals below it.
    """

    holdings: dict[str, Holding] = field(default_factory=dict)
    descriptions: dict[str, list[str]] = field(default_factory=dict)
    unread: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def _names(holdings: list[Holding]) -> list[str]:
    """A holding goes by its group's name if it is alone there, and else by its array's."""
    keys = [one.keys[0] for one in holdings]
    counts = Counter(map(group_of, keys))
    return part_names((counts[group_of(key)] == 1 and group_of(key)) or key for key in keys)


class _Sorter:
    """``signals`` is the option of that name, which overrules the beats."""

    def __init__(self, arrays: SignalArrays, signals: str | None) -> None:
        self.arrays, self.signals = arrays, signals
        self._groupings: dict[Hashable, LeadGrouping] = {}
        self._axes: dict[Hashable, tuple[Axes, str]] = {}

    def _judge(self, rows: Sequence[Channel]) -> LeadGrouping:
        return LeadGrouping(self.signals == "exams") if self.signals else group_leads(rows)

    def grouping_of(self, keys: list[str], names: list[str]) -> LeadGrouping:
        """Of arrays or groups, each of which has a name and is known by one of its arrays."""
        if len(keys) == 1 or (all(map(is_lead_name, names)) and len(set(names)) == len(names)):
            return LeadGrouping(False)
        shapes = set(map(self.arrays.shape, keys))
        if self.signals and all(max(shape) == math.prod(shape) for shape in shapes):
            return LeadGrouping(self.signals == "exams")
        if len(set(map(max, shapes))) > 1 or len(keys) > MOST_MAPPED_LEADS:
            return LeadGrouping(True)
        return group_leads([self.arrays.signal(keys[at]) for at in compared(len(keys))])

    def _find_axes(self, key: str) -> tuple[Axes, str]:
        array, leads = self.arrays.array(key), stated_leads(self.arrays.about(key))
        sizes = {axis: array.shape[axis] for axis in array.other_axes}
        named = [axis for axis, size in sizes.items() if size == len(leads)]
        if named and any(map(is_lead_name, leads)):
            return tuple(pair for pair in sizes.items() if pair[0] != named[-1]), ""
        return exam_axes(array, self._judge)

    def _axes_of(self, key: str) -> tuple[Axes, str]:
        """The arrays of one kind have the same axes, but for a stack's count of exams."""
        shape = self.arrays.shape(key)
        is_stack = sum(size > MOST_LEADS for size in shape) > 1 or len(shape) > 2
        if (kind := (self.arrays.kind(key), shape if is_stack else None)) not in self._axes:
            self._axes[kind] = self._find_axes(key)
        return self._axes[kind]

    def _of_group(self, keys: list[str]) -> Iterator[Holding]:
        if (layout := tuple(map(self.arrays.kind, keys))) not in self._groupings:
            names = list(map(self.arrays.store.name_of, keys))
            self._groupings[layout] = self.grouping_of(keys, names)
        grouping, stacked = self._groupings[layout], any(self._axes_of(key)[0] for key in keys)
        apart = grouping.are_exams or (stacked and len(set(map(self.arrays.shape, keys))) > 1)
        for own in ((key,) for key in keys) if apart else [tuple(keys)]:
            axes, doubt = self._axes_of(own[0])
            yield Holding(own, axes, tuple(filter(None, (grouping.doubt, doubt))))

    def holdings(self) -> list[Holding]:
        groups = defaultdict(list)
        for key in self.arrays.ecg_keys():
            groups[group_of(key)].append(key)
        return [holding for keys in groups.values() for holding in self._of_group(keys)]

    def grouping_of_groups(self, holdings: list[Holding]) -> LeadGrouping:
        """Holdings that were parted within a group, or that are stacks, are exams already."""
        keys = [one.keys[0] for one in holdings]
        if len(set(map(group_of, keys))) < len(keys) or any(one.axes for one in holdings):
            return LeadGrouping(True)
        return self.grouping_of(keys, [name.rpartition("/")[2] for name in _names(holdings)])


def _with_ids(holding: Holding, arrays: SignalArrays) -> Holding:
    """Its exams by ``exam_id``, if that tells them all apart. A stack of one keeps its name."""
    shape, entry = arrays.shape(holding.keys[0]), arrays.entries.get("exam_id")
    if len(shape) == 3 and shape[0] == 1 and not holding.axes:
        holding = holding._replace(axes=((0, 1),))
    if not (entry and entry.is_numeric and holding.axes == ((0, *entry.shape),)):
        return holding
    values = arrays.store.take("exam_id")
    ids = {str(value): at for at, value in enumerate(values)}
    whole = values.dtype.kind in "iu" and len(ids) == len(values)
    return holding._replace(ids=ids) if whole else holding


def _could_be_leads(holdings: list[Holding], arrays: SignalArrays) -> bool:
    """Whether each exam is one signal at the top of the file, so that ``--lead`` names one."""
    keys = [key for one in holdings for key in one.keys]
    shapes, exams = list(map(arrays.shape, keys)), sum(one.exams for one in holdings)
    flat = all(len(shape) < 3 for shape in shapes) and not any(map(group_of, keys))
    return flat and MAX_CHANNELS >= exams == sum(math.prod(own) // max(own) for own in shapes)


def plan_of(store: ArrayStore, fs: float | None, signals: str | None, lead_is_named: bool) -> Plan:
    arrays = SignalArrays(store, fs, every_array=signals == "exams")
    sorter, unread = _Sorter(arrays, signals), tuple(store.unread())
    if not (holdings := sorter.holdings()):
        return Plan(unread=unread)
    if len(holdings) == 1 and store.has_ids:
        holdings = [_with_ids(holdings[0], arrays)]
    if (count := sum(one.exams for one in holdings)) > MOST_EXAMS:
        raise ReadError(f"it claims {count:,} exams, past the limit of {MOST_EXAMS:,}")
    if not (grouping := sorter.grouping_of_groups(holdings)).are_exams:
        return Plan(unread=unread, notes=(*holdings[0].notes, grouping.doubt))
    if lead_is_named and not signals and _could_be_leads(holdings, arrays):
        return Plan(unread=unread, notes=(_NOT_LEADS,))
    if grouping.doubt:
        holdings = [one._replace(notes=(*one.notes, grouping.doubt)) for one in holdings]
    names = _names(holdings) if holdings[1:] else [""]
    return Plan(dict(zip(names, holdings, strict=True)), arrays.descriptions, unread)
