"""The SODS papers' comparison of groups: means, SDs and t-tests of each feature on each lead."""

import glob
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from afgpu.archive.feature_rows import HrvFeatures, SignalFeatures
from afgpu.datasets.databases import own_patient
from afgpu.datasets.labelled import Labelled
from afgpu.datasets.labels import LabelOptions, find_labelled
from afgpu.errors import ReadError, UsageError
from afgpu.io.discover import find_sources
from afgpu.io.reader import named_error, read
from afgpu.io.spans import overlaps
from afgpu.models.checkpoint import load

HEALTHY, PATIENT, AF = "healthy", "patient in sinus rhythm", "AF"
GROUP_COLUMNS = {"lead": str, "feature": str, "group": str, "n": int, "mean": float, "sd": float}
_TEST_TEXTS = "lead", "feature", "group_a", "group_b", "test"
TEST_COLUMNS: dict[str, type] = {**dict.fromkeys(_TEST_TEXTS, str), "t": float, "p": float}
_welch = partial(stats.ttest_ind, equal_var=False)
# Those of Abdul-Kadir et al. (2014, 2016), and the unit of ours.
_THRESHOLDS = {"mu": ("> 3.9996 mV", "SD of the window"), "omega": ("< 0.4 /s", "rad/s")}
_SINUS = "normal", "bradycardia", "tachycardia", "not_af"


def _members(paths: Sequence[str]) -> list[Labelled]:
    files = ((record, Path(path)) for record, path in find_sources(paths))
    return [Labelled(record, path, own_patient(path), None) for record, path in files]


def _afpdb_group(name: str) -> str | None:
    """That database's names: n* has no known AF; after an even p* an episode begins."""
    found = re.fullmatch(r"([np])(\d\d)(c?)", name)
    if not found or found[1] == "n":
        return HEALTHY if found else None
    return PATIENT if int(found[2]) % 2 else AF if found[3] else None


def find_groups(arguments: Sequence[str], table: Path | None = None) -> list[Labelled]:
    """Recordings whose ``label`` is their group, or None where annotations decide by window.

    An argument is ``NAME=PATTERN``, or labelled data.
    """
    items, labelled = [], []
    for argument in arguments:
        name, named, pattern = argument.partition("=")
        if named and not Path(argument).exists():
            members = _members(sorted(glob.glob(pattern)) or [pattern])
            items += [replace(item, label=name) for item in members]
        elif Path(argument).resolve().name.startswith("afpdb"):
            grouped = ((item, _afpdb_group(item.path.stem)) for item in _members([argument]))
            items += [replace(item, label=group) for item, group in grouped if group]
        else:
            labelled.append(argument)
    found = find_labelled(labelled, LabelOptions(table)) if labelled else []
    ill = {item.patient for item in found if item.label == "af"}
    for item in (item for item in found if item.label in (None, "af", *_SINUS)):
        group = AF if item.label == "af" else PATIENT if item.patient in ill else HEALTHY
        items.append(replace(item, label=item.label and group))
    return items


def _window_groups(item: Labelled, windows: np.ndarray) -> np.ndarray:
    if item.label:
        return np.full(len(windows), item.label)
    duration_s = max(windows.max(initial=0), *(span.start_s for span in item.spans), 0)
    notes = item.annotations(None, duration_s)
    af, sinus = notes.spans("AFIB"), notes.spans("N") if notes.rhythms else np.array([[0, 1e9]])
    inside = [overlaps(windows, spans) > np.diff(windows)[:, 0] - 1e-3 for spans in (af, sinus)]
    return np.select(inside, [AF, PATIENT if len(af) else HEALTHY], "")


@dataclass(frozen=True)
class GroupSamples:
    """Measured groups, in which ``values[lead][group][patient]`` is ``(windows, features)``."""

    features: list[str]
    values: dict[str, dict[str, dict[str, np.ndarray]]]
    failures: list[str]

    def per_patient(self) -> "GroupSamples":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a measure may be empty throughout
            means = {
                lead: {
                    g: {p: np.nanmean(rows, 0)[None] for p, rows in own.items()}
                    for g, own in groups.items()
                }
                for lead, groups in self.values.items()
            }
        return replace(self, values=means)

    def of(self, lead: str, group: str, feature: str) -> np.ndarray:
        table = np.concatenate(list(self.values[lead][group].values()))
        column = table[:, self.features.index(feature)]
        return column[np.isfinite(column)]


def measure_groups(
    items: Iterable[Labelled], features: SignalFeatures | HrvFeatures, **reading: Any
) -> GroupSamples:
    """Measure each group's recordings. Leads go by merit, as databases name them differently."""
    names = [name for name, kind in features.columns.items() if kind is float]
    columns = [0, 1, *(2 + list(features.columns).index(name) for name in names)]
    values: Any = defaultdict(lambda: defaultdict(dict))
    failures = []
    for item in items:
        try:
            recording = read(item.path, **reading)
            for number, lead in enumerate(recording.leads[:2], 1):
                measured = features.rows(replace(recording, leads=(lead,)))
                rows = [[row[at] for at in columns] for row in measured]
                table = np.array(rows, float).reshape(-1, len(columns))
                groups = _window_groups(item, table[:, :2])
                for group in set(groups.tolist()) - {""}:
                    own, new = values[f"lead {number}"][group], table[groups == group, 2:]
                    own[item.patient] = np.concatenate([own.get(item.patient, new[:0]), new])
        except (ReadError, OSError) as error:
            failures.append(str(named_error(item.path, error)))
    if len(values["lead 1"]) < 2:
        found = ", ".join(values["lead 1"]) or "none"
        raise UsageError(
            f"a comparison needs two groups or more; found {found}. Name them as NAME=PATTERN"
        )
    return GroupSamples(names, {lead: dict(groups) for lead, groups in values.items()}, failures)


def thresholds() -> Iterator[list[str]]:
    """Yield each SODS parameter with its paper's threshold and our model's, in their units."""
    for name, (theirs, our_unit) in _THRESHOLDS.items():
        head = load(f"sods-{name}").head
        yield [name, theirs, f"{'>' if head.slope > 0 else '<'} {head.threshold:.3g} {our_unit}"]


def describe(samples: GroupSamples) -> Iterator[list[Any]]:
    """Yield the count, mean and SD of each feature in each group and lead."""
    for lead, groups in samples.values.items():
        for feature in samples.features:
            for group in groups:
                x = samples.of(lead, group, feature)
                mean, sd = x.mean() if len(x) else np.nan, x.std(ddof=1) if len(x) > 1 else np.nan
                yield [lead, feature, group, len(x), float(mean), float(sd)]


def t_tests(samples: GroupSamples) -> Iterator[list[Any]]:
    """Two-tailed: Welch's, or paired if both groups are one value each of the same people."""
    for lead, groups in samples.values.items():
        for feature in samples.features:
            for a, b in combinations(groups, 2):
                x, y = samples.of(lead, a, feature), samples.of(lead, b, feature)
                paired = list(groups[a]) == list(groups[b]) and len(x) == len(y) == len(groups[a])
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # too few values give an empty cell
                    test = stats.ttest_rel(x, y) if paired else _welch(x, y)
                kind = "paired" if paired else "welch"
                yield [lead, feature, a, b, kind, float(test.statistic), float(test.pvalue)]
