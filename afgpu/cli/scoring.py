"""The commands demo, score, merge and report."""

import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from afgpu.cli import arguments as shared
from afgpu.cli.printing import counted, exit_if_failed, print_some, print_table, progress
from afgpu.errors import UsageError

if TYPE_CHECKING:
    from afgpu.archive.folder import ResultsFolder
    from afgpu.archive.totals import Totals
    from afgpu.datasets.cohort import Cohort

Folder = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
_DEMO_S, _DEMO_AF, _DEMO_NOISE = 1200, ((180.0, 390.0), (840.0, 1020.0)), ((570.0, 640.0),)


def start_quickly() -> None:
    """Load what scoring needs, with the settings that a program may make and a library not."""
    from afgpu.batching.process import keep_freed_memory, quick_imports

    keep_freed_memory()
    with quick_imports():
        import afgpu.api.scoring  # noqa: F401


def _summarise_join(cohort: "Cohort", totals: "Totals") -> None:
    if cohort.table is None:
        return
    joined = counted(totals.joined, "recording")
    without = totals.labels.total() - totals.skipped.total() - totals.joined
    keys, unmatched = " and ".join(cohort.keys), counted(len(cohort.unmatched), "row")
    print(f"Joined {cohort.table} by {keys} to {joined}; {without:,} had no row.", end=" ")
    print(
        f"{unmatched} matched nothing" + ("; see unmatched.txt" if cohort.unmatched else "") + "."
    )
    print_some("warning", [f"{cohort.table}: {row}" for row in cohort.unmatched])


def _summarise(folder: "ResultsFolder") -> None:
    from afgpu.archive.tables import Tables
    from afgpu.archive.totals import MOST_LISTED
    from afgpu.io.discover import passed_over_text

    totals, out = folder.totals, folder.path
    if 0 < len(totals.first) <= MOST_LISTED:
        columns = ["record", "label", "p_af", "af_burden", "episodes", "heart_rate_bpm"]
        print_table([columns, *(list(map(row.get, columns)) for row in totals.first)])
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in totals.labels.most_common())
    hours = totals.seconds / 3600
    length = f"{hours:,.1f} h" if hours >= 1 else f"{60 * hours:.1f} min"
    found, episodes = counted(totals.labels.total(), "file"), counted(totals.episodes, "AF episode")
    print(f"{found}, {length}: {kinds or 'none'}; {episodes}.")
    if totals.events:
        print(
            "Events: "
            + ", ".join(f"{n:,} {kind}" for kind, n in sorted(totals.events.items()))
            + "."
        )
    if totals.skipped:
        causes = "; ".join(f"{cause} ({count:,})" for cause, count in totals.skipped.most_common(6))
        print(f"Skipped {counted(totals.skipped.total(), 'file')}: {causes}.")
    if passed := (run := folder.read_run()).get("passed_over"):
        print(f"Passed over, as in no format that is read: {passed_over_text(passed)}.")
    *files, last = (f"{name}.csv" for name in Tables(folder.cohort).columns)
    _summarise_join(folder.cohort, totals)
    print(f"Results: {os.path.join(out, ', '.join(files))} and {last}")
    print_some("warning", totals.warnings)
    # A shard may well get nothing but an archive's label table.
    nothing = not totals.first and not totals.failures and not run["options"].get("shard")
    exit_if_failed(["nothing was scored"] if nothing else totals.failures)


def score(
    paths: shared.PathList,
    out: Folder,
    model: shared.ModelName = None,
    lead: shared.Lead = None,
    fs: shared.SamplingRate = None,
    units: shared.Units = None,
    signals: shared.Signals = None,
    encoding: shared.Encoding = None,
    keep_ids: shared.KeepIds = False,
    beats: shared.BeatsExtension = None,
    min_episode: shared.MinEpisode = 30.0,
    flutter: shared.Flutter = "other",
    threshold: shared.AFThreshold = None,
    join: shared.Join = None,
    blanking: shared.BlankingDays = None,
    blanking_from: shared.BlankingFrom = None,
    times: Annotated[
        bool, Option("--times", help="Write dates and clock times, which can identify people.")
    ] = False,
    device: shared.DeviceName = None,
    devices: Annotated[
        int, Option(metavar="N", min=1, help="Score on this many GPUs at once.")
    ] = 1,
    workers: shared.Workers = None,
    compiled: Annotated[
        bool, Option("--compile", help="Compile the networks, which takes a minute.")
    ] = False,
    shard: Annotated[
        str | None, Option(metavar="I/N", help="Score one of N parts, into its own --out.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Score on this dask cluster.")
    ] = None,
    parquet: shared.Parquet = False,
    annotations: shared.WriteAnnotations = False,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Discard the results in --out first.")
    ] = False,
) -> None:
    """Find AF in recordings. Repeat the command to resume it."""
    from afgpu.batching.process import while_torch_loads
    from afgpu.io.discover import survey
    from afgpu.io.recording import ReadOptions

    reading = ReadOptions.given(
        lead, fs, units, signals=signals, encoding=encoding, keep_ids=keep_ids
    )
    search = partial(survey, paths, beats and beats.lstrip("."), reading)
    found = while_torch_loads(search, start_quickly)
    from afgpu.analysis.options import ScoreOptions
    from afgpu.api.scoring import analyser_of_run
    from afgpu.archive.run import ArchiveOptions, score_archive
    from afgpu.datasets.follow_up import Blanking

    blanked = Blanking.given(blanking, blanking_from)
    outputs = overwrite, parquet, annotations
    archive = ArchiveOptions(out, shard, scheduler, *outputs, devices, device, join, blanked)
    scoring = ScoreOptions(
        None,
        reading,
        beats,
        min_episode,
        device,
        workers,
        compiled,
        flutter=flutter,
        threshold=threshold,
        times=times,
    )
    analyser = analyser_of_run(model, scoring, archive)
    folder, resumed = score_archive(found(), analyser, archive, progress)
    if resumed.kept:
        print(f"Kept the earlier results of {counted(resumed.kept, 'file')}.")
    changes = [f"{record} has changed, and was scored again" for record in resumed.changed]
    print_some("warning", changes)
    _summarise(folder)


def merge(
    folders: Annotated[list[Path], Argument(metavar="DIR", help="Finished results folders.")],
    out: Folder,
    parquet: shared.Parquet = False,
    annotations: shared.WriteAnnotations = False,
    join: shared.Join = None,
    blanking: shared.BlankingDays = None,
    blanking_from: shared.BlankingFrom = None,
    encoding: shared.Encoding = None,
) -> None:
    """Join the results of shards."""
    from afgpu.archive import shards
    from afgpu.datasets.follow_up import Blanking

    merged = shards.merge(
        folders, out, parquet, annotations, join, Blanking.given(blanking, blanking_from), encoding
    )
    _summarise(merged)


def report(
    path: Annotated[Path, Argument(help="A recording, or a results folder.")],
    out: Annotated[Path, Option(metavar="FILE", help="The HTML file to write.")],
    corrections: Annotated[
        Path | None, Option(metavar="FILE", help="Show the figures as afgpu review corrected them.")
    ] = None,
    model: shared.ModelName = None,
    lead: shared.Lead = None,
    fs: shared.SamplingRate = None,
    units: shared.Units = None,
    beats: shared.BeatsExtension = None,
    min_episode: shared.MinEpisode = 30.0,
    flutter: shared.Flutter = "other",
    threshold: shared.AFThreshold = None,
    signals: shared.Signals = None,
    encoding: shared.Encoding = None,
    device: shared.DeviceName = None,
) -> None:
    """Write one HTML page that shows what was found, and why."""
    options = dict(locals())
    start_quickly()
    from afgpu.api.reports import write_report

    write_report(**options)
    print(f"Report: {out}")


def demo(
    out: Folder = Path("afgpu-demo"),
    model: shared.ModelName = None,
    device: shared.DeviceName = None,
) -> None:
    """Simulate a recording with AF, score it and report on it."""
    start_quickly()
    from afgpu.analysis.options import ScoreOptions
    from afgpu.api.given_models import analyser_for
    from afgpu.archive.run import ArchiveOptions, score_archive
    from afgpu.datasets.simulate import save_simulated, simulate
    from afgpu.io.discover import survey
    from afgpu.report.page import clock_text
    from afgpu.report.recording import recording_report

    note = "This ECG is simulated. It shows how afgpu works, not how accurate it is."
    print(note)
    analyser = analyser_for(model, ScoreOptions(device=device))
    path = out / "simulated.hea"
    again = path.is_file() and "simulated by afgpu" in path.read_text(errors="replace")
    if not again and (
        path.exists() or (out / "records.csv").exists() or (out / "report.html").exists()
    ):
        raise UsageError(f"{out} holds other results; choose another --out")
    if not again:
        save_simulated(path, simulate(_DEMO_S, 250.0, _DEMO_AF, noise=_DEMO_NOISE).signal_mv, 250.0)
    folder, _ = score_archive(survey([path]), analyser, ArchiveOptions(out, overwrite=again))
    result = recording_report(analyser, analyser.open(path), out / "report.html", note=note)
    for title, spans in (("Simulated AF:", _DEMO_AF), ("AF found:    ", result.episodes)):
        print(title, ", ".join(f"{clock_text(span[0])} to {clock_text(span[1])}" for span in spans))
    _summarise(folder)
    print(f"Report:  {out / 'report.html'}\nTo look at every beat: afgpu review {out}")
