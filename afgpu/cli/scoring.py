"""The commands demo, score, merge and report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from afgpu.cli import arguments as shared
from afgpu.cli.printing import counted, exit_if_failed, print_some, print_table, progress
from afgpu.errors import UsageError

if TYPE_CHECKING:
    from afgpu.analysis.analyser import Analyser
    from afgpu.archive.folder import ResultsFolder

Folder = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
_DEMO_S, _DEMO_AF, _DEMO_NOISE = 1200, ((180.0, 390.0), (840.0, 1020.0)), ((570.0, 640.0),)


def make_analyser(
    lead: str | None, fs: float | None, units: str | None, **options: Any
) -> "Analyser":
    from afgpu.analysis.memory import keep_freed_memory, quick_imports

    keep_freed_memory()
    with quick_imports():
        from afgpu.analysis.analyser import Analyser
        from afgpu.analysis.options import ScoreOptions
        from afgpu.io.recording import ReadOptions

    return Analyser(ScoreOptions(reading=ReadOptions(lead, fs, units), **options))


def _summarise(folder: "ResultsFolder") -> None:
    from afgpu.archive.totals import MOST_LISTED
    from afgpu.io.discover import passed_over_text

    totals, out = folder.totals, folder.path
    if 0 < len(totals.first) <= MOST_LISTED:
        columns = ["record", "label", "p_af", "af_burden", "episodes", "heart_rate_bpm"]
        print_table([columns, *(list(map(row.get, columns)) for row in totals.first)])
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in totals.labels.most_common())
    hours = totals.seconds / 3600
    length = f"{hours:,.1f} h" if hours >= 1 else f"{60 * hours:.1f} min"
    print(
        f"{counted(totals.labels.total(), 'file')}, {length}: {kinds or 'none'}; "
        f"{counted(totals.episodes, 'AF episode')}."
    )
    if passed := folder.read_run().get("passed_over"):
        print(f"Passed over, as in no format that is read: {passed_over_text(passed)}.")
    print(f"Results: {out / 'records.csv'} and {out / 'episodes.csv'}")
    print_some("warning", totals.warnings)
    exit_if_failed(totals.failures)


def score(
    paths: shared.Paths,
    out: Folder,
    model: shared.ModelName = None,
    lead: shared.Lead = None,
    fs: shared.Rate = None,
    units: shared.Units = None,
    beats: shared.BeatsExtension = None,
    min_episode: shared.MinEpisode = 30.0,
    device: shared.Device = None,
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
    annotations: shared.Annotations = False,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Discard the results in --out first.")
    ] = False,
) -> None:
    """Find AF in recordings. Repeat the command to resume it."""
    analyser = make_analyser(
        lead,
        fs,
        units,
        model=model,
        beats=beats and beats.lstrip("."),
        min_episode_s=min_episode,
        device=device,
        workers=workers,
        compile=compiled,
    )
    from afgpu.archive.run import ArchiveOptions, score_archive

    options = ArchiveOptions(out, shard, scheduler, overwrite, parquet, annotations)
    folder, resumed = score_archive(paths, analyser, options, progress)
    if resumed.kept:
        print(f"Kept the earlier results of {counted(resumed.kept, 'file')}.")
    print_some(
        "warning", [f"{record} has changed, and was scored again" for record in resumed.changed]
    )
    _summarise(folder)


def merge(
    folders: Annotated[list[Path], Argument(metavar="DIR", help="Finished results folders.")],
    out: Folder,
    parquet: shared.Parquet = False,
    annotations: shared.Annotations = False,
) -> None:
    """Join the results of shards."""
    from afgpu.archive import shards

    merged = shards.merge(folders, out, parquet, annotations)
    _summarise(merged)


def report(
    path: Annotated[Path, Argument(help="A recording, or a results folder.")],
    out: Annotated[Path, Option(metavar="FILE", help="The HTML file to write.")],
    model: shared.ModelName = None,
    lead: shared.Lead = None,
    fs: shared.Rate = None,
    units: shared.Units = None,
    beats: shared.BeatsExtension = None,
    min_episode: shared.MinEpisode = 30.0,
    device: shared.Device = None,
) -> None:
    """Write one HTML page that shows what was found, and why."""
    from afgpu.report.pages import folder_report, recording_report

    shared.check_output(out, path)
    if not path.is_dir():
        analyser = make_analyser(
            lead, fs, units, model=model, beats=beats, min_episode_s=min_episode, device=device
        )
        recording_report(analyser, path, out)
    elif (path / "run.json").is_file():
        folder_report(path, out)
    else:
        raise UsageError(f"{path} holds no results; name one recording, or run afgpu score first")
    print(f"Report: {out}")


def demo(
    out: Folder = Path("afgpu-demo"), model: shared.ModelName = None, device: shared.Device = None
) -> None:
    """Simulate a recording with AF, score it and report on it."""
    from afgpu.archive.run import ArchiveOptions, score_archive
    from afgpu.datasets.simulate import save_simulated, simulate
    from afgpu.report.pages import clock_text, recording_report

    note = "This ECG is simulated. It shows how afgpu works, not how accurate it is."
    print(note)
    analyser, path = (
        make_analyser(None, None, None, model=model, device=device),
        out / "simulated.hea",
    )
    again = path.is_file() and "simulated by afgpu" in path.read_text(errors="replace")
    if not again and (
        path.exists() or (out / "records.csv").exists() or (out / "report.html").exists()
    ):
        raise UsageError(f"{out} holds other results; choose another --out")
    if not again:
        save_simulated(path, simulate(_DEMO_S, 250.0, _DEMO_AF, noise=_DEMO_NOISE).signal_mv, 250.0)
    folder, _ = score_archive([path], analyser, ArchiveOptions(out, overwrite=again))
    result = recording_report(analyser, path, out / "report.html", note)
    for title, spans in (("Simulated AF:", _DEMO_AF), ("AF found:    ", result.episodes)):
        print(title, ", ".join(f"{clock_text(span[0])} to {clock_text(span[1])}" for span in spans))
    _summarise(folder)
    print(f"Report:  {out / 'report.html'}")
