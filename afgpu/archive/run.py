"""Scoring an archive into a results folder, from wherever an earlier run got to."""

import os
import platform
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy
import torch

from afgpu import __version__
from afgpu.analysis.scorer import Scorer
from afgpu.archive.entries import Entry, scored_entries
from afgpu.archive.folder import ResultsFolder, differences
from afgpu.archive.shards import parse_shard
from afgpu.errors import UsageError
from afgpu.io.discover import Source, find_sources, fingerprint
from afgpu.models.checkpoint import load_windowed, model_hash
from afgpu.models.designs import WINDOWED

_ADVICE = "choose another --out, or pass --overwrite to discard them"


@dataclass(frozen=True)
class ArchiveOptions:
    out: Path
    shard: str | None = None
    scheduler: str | None = None
    overwrite: bool = False
    parquet: bool = False
    annotations: bool = False


@dataclass
class Resumed:
    """The records of a run, how many were done before, and whose files have since changed."""

    records: list[str]
    kept: int = 0
    changed: list[str] = field(default_factory=list)


def passed_over_text(counts: Mapping[str, int]) -> str:
    commonest = sorted(counts.items(), key=lambda pair: -pair[1])
    named = [f"{count:,} {suffix or 'without a suffix'}" for suffix, count in commonest[:8]]
    return ", ".join(named) + " and others" * (len(commonest) > 8)


def _describe(scorer: Scorer, shard: str | None) -> dict[str, Any]:
    versions = {"afgpu": __version__, "torch": str(torch.__version__), "numpy": numpy.__version__}
    own = "{}/{}".format(*parse_shard(shard)) if shard else None
    return {
        "versions": versions | {"python": platform.python_version()},
        "model": {"name": scorer.model.name, "sha256": model_hash(scorer.model)},
        "options": scorer.options.settings() | {"shard": own},
        "device": scorer.engine.device.type,
    }


def _as_begun(folder: ResultsFolder, scorer: Scorer) -> Scorer:
    """A run that release 0.1 began goes on with the model that then had the name."""
    name = scorer.model.name
    if (folder.path / "run.json").is_file() and scorer.options.model in (None, name):
        begun = folder.read_run()["model"]["sha256"]
        if name in WINDOWED and begun != model_hash(scorer.model):
            earlier = load_windowed(name, scorer.engine.device)
            if begun == model_hash(earlier):
                warnings.warn(
                    f"{folder.path} was begun with the {name} model of afgpu 0.1, and goes on "
                    "with it; --overwrite starts again with today's",
                    stacklevel=4,
                )
                return Scorer(scorer.options, earlier)
    return scorer


def _still_to_do(
    folder: ResultsFolder, sources: Sequence[Source], marks: dict[str, str], beats_wanted: bool
) -> tuple[list[Source], list[str], list[str]]:
    """The sources without a current result; changed records; failed ones that are now gone."""
    paths, done, changed, gone = dict(sources), set[str](), set[str](), dict[str, str]()
    for entry in folder.scan():
        record, same = entry["record"], marks.get(entry["record"]) == entry.get("fingerprint")
        if entry["status"] == "removed" or (record not in paths and entry["status"] != "ok"):
            gone[record] = entry["status"]
            done.discard(record)
            continue
        if record not in paths or not (same or _same_file(entry["path"], paths[record])):
            raise UsageError(
                f"{folder.path} holds results of other inputs ({entry['path']}); {_ADVICE}"
            )
        lacking = beats_wanted and entry["status"] == "ok" and not folder.has_beats(entry)
        (done.add if same and entry["status"] != "error" and not lacking else done.discard)(record)
        (changed.add if not same and entry["status"] == "ok" else changed.discard)(record)
    waiting = [source for source in sources if source.record not in done]
    return waiting, sorted(changed), [record for record in gone if gone[record] != "removed"]


def _same_file(one: str, other: str) -> bool:
    return os.path.realpath(one) == os.path.realpath(other)


def score_archive(
    paths: Sequence[str | Path],
    scorer: Scorer,
    options: ArchiveOptions,
    track: Callable[[Iterable[Entry], int], Iterable[Entry]] = lambda entries, _: entries,
) -> tuple[ResultsFolder, Resumed]:
    """``track`` is given the new entries and their number, and may show progress."""
    folder = ResultsFolder(options.out)
    scorer = scorer if options.overwrite else _as_begun(folder, scorer)
    run = _describe(scorer, options.shard)
    passed = Counter[str]()
    sources = find_sources(paths, scorer.options.beats, passed)
    run["passed_over"] = dict(passed.most_common())
    if not sources:
        others = f"; passed over {passed_over_text(passed)}" if passed else ""
        raise UsageError(f"{', '.join(map(str, paths))}: no recordings found{others}")
    if options.shard:
        index, count = parse_shard(options.shard)
        sources = [s for s in sources if zlib.crc32(os.fsencode(s.record)) % count == index]
    with folder.locked():
        if options.overwrite:
            folder.clear()
        elif folder.holds_results():
            if not (options.out / "run.json").is_file():
                raise UsageError(f"{options.out} holds tables that afgpu did not write; {_ADVICE}")
            if unlike := differences(folder.read_run(), run):
                raise UsageError(
                    f"{options.out} holds results of another {', '.join(unlike)}; {_ADVICE}"
                )
        marks = {
            source.record: fingerprint(source.path, scorer.options.beats) for source in sources
        }
        waiting, changed, gone = _still_to_do(folder, sources, marks, options.annotations)
        folder.write_run(run, complete=False)
        folder.append({"record": record, "status": "removed"} for record in gone)
        if options.scheduler:
            from afgpu.archive.cluster import entries_from_cluster

            entries = entries_from_cluster(options.scheduler, scorer, waiting)
        else:
            entries = scored_entries(scorer, waiting)
        folder.append(e | {"fingerprint": marks[e["record"]]} for e in track(entries, len(waiting)))
        folder.finish(run, list(marks), options.parquet, options.annotations)
    return folder, Resumed(list(marks), len(sources) - len(waiting), changed)
