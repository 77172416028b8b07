"""Shards of an archive, and merging their results."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from afgpu.archive.corrected import refresh_corrected
from afgpu.archive.folder import ResultsFolder, differences
from afgpu.datasets.follow_up import Blanking
from afgpu.errors import UsageError
from afgpu.io.output import relative_path
from afgpu.io.recording import ReadOptions


def parse_shard(shard: str) -> tuple[int, int]:
    """Return the numbers of ``I/N``. Job arrays count from 0 or from 1, so N/N is 0/N."""
    found = re.fullmatch(r"(\d+)/(\d+)", shard)
    if not found or not 0 <= int(found[1]) <= int(found[2]) or not int(found[2]):
        raise UsageError(f"--shard is I/N, with I from 0 to N-1 or from 1 to N; not {shard!r}")
    return int(found[1]) % int(found[2]), int(found[2])


def _check_alike(parts: Sequence[ResultsFolder]) -> None:
    runs = [part.read_run() for part in parts]
    for part, run in zip(parts, runs, strict=True):
        if not run["complete"]:
            raise UsageError(f"{part.path} is unfinished; repeat its score command first")
        if unlike := [name for name in differences(runs[0], run) if name != "--shard"]:
            raise UsageError(f"{parts[0].path} and {part.path} differ in {', '.join(unlike)}")
    shards = {parse_shard(run["options"]["shard"]) for run in runs if run["options"].get("shard")}
    if missing := sorted({(i, count) for _, count in shards for i in range(count)} - shards):
        raise UsageError("missing shards: " + ", ".join(f"{i}/{count}" for i, count in missing))


def _passed_over(parts: Sequence[ResultsFolder]) -> dict[str, int]:
    """Each shard of one archive counts the same files; runs on other inputs count their own."""
    total = Counter[str]()
    for run in (part.read_run() for part in parts):
        own = Counter[str](run.get("passed_over", {}))
        total = total | own if run["options"].get("shard") else total + own
    return dict(total.most_common())


def merge(
    paths: Sequence[Path],
    out: Path,
    parquet: bool,
    annotations: bool,
    join: Path | None = None,
    blanking: Blanking | None = None,
    encoding: str | None = None,
) -> ResultsFolder:
    """Join finished results folders of one model and one set of options."""
    parts, merged = [ResultsFolder(path) for path in paths], ResultsFolder(out)
    _check_alike(parts)
    records = [part.records() for part in parts]
    counts = Counter(record for own in records for record in own)
    if doubled := [record for record, count in counts.items() if count > 1]:
        raise UsageError(f"the record {doubled[0]} is in more than one of the folders")
    run = parts[0].read_run()
    run["options"]["shard"], run["merged"] = None, sorted(map(str, paths))
    run["options"]["encoding"] = ReadOptions(encoding=encoding).encoding or run["options"].get(
        "encoding"
    )
    run["passed_over"] = _passed_over(parts)
    if "scored_from" in run:
        run["scored_from"] = relative_path(parts[0].path / run["scored_from"], out)
    sources = [source for part in parts for source in part.sources(part.read_run())]
    merged.join(
        run, sources, join or parts[0].earlier_join(), blanking or parts[0].earlier_blanking()
    )
    with merged.locked():
        if merged.holds_results() and merged.read_run().get("merged") != run["merged"]:
            raise UsageError(f"{out} holds other results; choose another --out")
        merged.clear()
        merged.write_run(run, complete=False)
        for part, own in zip(parts, records, strict=True):
            merged.append([row] for row in part.whole_rows(own))
        merged.finish(run, sorted(counts), parquet, annotations)
    refresh_corrected(out)
    return merged
