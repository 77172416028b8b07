"""Which of a file's arrays hold ECG, and which only describe it."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Hashable

import numpy as np

from afgpu.io.formats.array_store import ArrayStore, Entry, lineage
from afgpu.io.formats.axes import MOST_LEADS, Array, time_axis
from afgpu.io.formats.roles import is_time_name
from afgpu.io.formats.variables import RATE, stated_rate
from afgpu.io.lead_grouping import compared
from afgpu.io.leads import ecg_merit, is_lead_name, is_other_signal
from afgpu.io.likeness import look_of
from afgpu.io.recording import FEWEST_SAMPLES, MAX_FS, MIN_FS, Channel

_USUAL_FS = 360.0  # at which signals are looked at if their rate is not known yet
_FEW_NAMES, _LOOKED_AT = 24, 8


def _may_be_signal(key: str, entry: Entry, fewest_samples: int) -> bool:
    name, stacked = key.rpartition("/")[2], len(entry.shape) > 2
    long = max(entry.shape, default=0) >= (MOST_LEADS + 1 if stacked else fewest_samples)
    if not (entry.is_numeric and long and all(entry.shape)):
        return False
    other = is_time_name(name) or is_other_signal(name, scalp=False) or RATE.fullmatch(name)
    return stacked or not other or ecg_merit(name) is not None


def _describes(key: str, entry: Entry) -> bool:
    """Whether an array is a single number, a few texts, a time axis, or each exam's rate."""
    name, size = key.rpartition("/")[2], math.prod(entry.shape)
    if not entry.is_numeric:
        return size <= MOST_LEADS
    is_list = size == max(entry.shape, default=1)
    return size == 1 or (is_list and bool(RATE.fullmatch(name) or is_time_name(name)))


class SignalArrays:
    """The arrays of a store that may be signals. With ``every_array``, they need not look so."""

    def __init__(self, store: ArrayStore, fs: float | None, every_array: bool) -> None:
        self.store, self.entries = store, store.entries()
        self._fs, self._every_array = fs, every_array
        fewest = MOST_LEADS + 1 if every_array else FEWEST_SAMPLES
        self._keys = [key for key, own in self.entries.items() if _may_be_signal(key, own, fewest)]
        self._names = Counter(key.rpartition("/")[2] for key in self._keys)
        self.descriptions = self._descriptions()

    def _descriptions(self) -> dict[str, list[str]]:
        """Each array that describes signals, under the nearest group that holds some."""
        signals, found = set(self._keys), defaultdict(list)
        groups = {path for key in signals for path in lineage(key)[:-1]}
        for key, entry in self.entries.items():
            if key not in signals and _describes(key, entry):
                found[next((path for path in lineage(key)[::-1] if path in groups), "")].append(key)
        return dict(found)

    def shape(self, key: str) -> tuple[int, ...]:
        return self.entries[key].shape

    def about(self, key: str) -> dict[str, np.ndarray]:
        """The short values beside an array and above it."""
        about: dict[str, np.ndarray] = {}
        for path in lineage(key):
            about |= self.store.attributes(path)
            for own in self.descriptions.get(path, ()):
                if math.prod(self.shape(own)) <= MOST_LEADS:
                    about[self.store.name_of(own)] = self.store.take(own)
        return about

    def array(self, key: str) -> Array:
        shape, fs = self.shape(key), stated_rate(self.about(key)) or self._fs or 0
        fs = fs if MIN_FS <= fs <= MAX_FS else _USUAL_FS
        return Array(self.store, key, shape, time_axis(self.store, key, shape), fs)

    def signal(self, key: str) -> Channel:
        """One row that stands for the array."""
        array = self.array(key)
        return array.row(array.liveliest())

    def kind(self, key: str) -> Hashable:
        """Return what is the same of arrays that differ only in their length and exam."""
        name, shape = key.rpartition("/")[2], self.shape(key)
        if self._names[name] == 1 and not is_lead_name(name):
            name = re.sub(r"\d+", "", name) if len(self._names) <= _FEW_NAMES else ""
        return name, key.count("/"), tuple(-1 if size == max(shape) else size for size in shape)

    def _hold_ecg(self, keys: list[str]) -> bool:
        if self._every_array or ecg_merit(self.store.name_of(keys[0])) is not None:
            return True
        for array in map(self.array, keys[:_LOOKED_AT]):
            rows = ({axis: at} for axis in array.other_axes for at in compared(array.shape[axis]))
            if any(look_of(array.row(places)).is_ecg for places in (array.liveliest(), *rows)):
                return True
        return False

    def ecg_keys(self) -> list[str]:
        """List the arrays of ECG, without those that have one value for each exam of a stack.

        If nothing looks like an ECG, the largest kind is given, whose reading will say why.
        """
        shapes = list(map(self.shape, self._keys))
        counts = {own[0] for own in shapes if max(own[1:], default=0) > MOST_LEADS}
        by_kind = defaultdict(list)
        for key, shape in zip(self._keys, shapes, strict=True):
            if shape[0] not in counts or max(shape[1:], default=0) > MOST_LEADS:
                by_kind[self.kind(key)].append(key)
        kinds = sorted(by_kind.values(), key=lambda keys: -math.prod(self.shape(keys[0])))
        hearts = [keys for keys in kinds if kinds[1:] and self._hold_ecg(keys)] or kinds[:1]
        kept = {key for keys in hearts for key in keys}
        return [key for key in self._keys if key in kept]
