"""The commands features and compare."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from afgpu.cli import arguments as shared
from afgpu.cli.printing import counted, exit_if_failed, print_table, progress
from afgpu.errors import NotARecordingError, ReadError, UsageError

SetName = Annotated[
    str,
    Option(
        "--set", metavar="NAME", help="findings, sods, dwt, fb-teo, hrv, transparent or default."
    ),
]
Window = Annotated[
    float | None, Option(metavar="S", help="Windows of S seconds, in place of the set's own.")
]


def features(
    paths: shared.Paths,
    name: SetName,
    out: Annotated[Path, Option(metavar="FILE", help="A .csv or .parquet file.")],
    window: Window = None,
    domain: shared.Domain = None,
    convention: shared.Convention = None,
    normalisation: shared.Normalisation = None,
    lead: shared.Lead = None,
    fs: shared.Rate = None,
    units: shared.Units = None,
    beats: shared.BeatsExtension = None,
    device: shared.Device = None,
) -> None:
    """Write a table of features, one row for each window."""
    from afgpu.analysis.feature_rows import FeatureOptions, feature_set
    from afgpu.io.discover import find_sources
    from afgpu.io.output import write_table
    from afgpu.io.reader import named_error, open_beats, open_file
    from afgpu.io.recording import ReadOptions

    settings = shared.given(domain=domain, convention=convention, normalisation=normalisation)
    chosen = feature_set(FeatureOptions(name, settings, window, device))
    sources, reading = (
        find_sources(paths, beats),
        ReadOptions(lead, fs, units, intervals=name == "hrv"),
    )
    if not sources:
        raise UsageError(f"{', '.join(map(str, paths))}: no recordings found")
    shared.check_output(out, *(source.path for source in sources))
    counts, failures = list[int](), []

    def rows() -> Iterator[list[Any]]:
        for record, path in progress(sources, len(sources), "Measuring"):
            try:
                found = open_beats(path, beats, reading) if beats else open_file(path, reading)
                own = [[record, *row] for row in chosen.rows(found)]
            except NotARecordingError:
                continue
            except (ReadError, OSError) as error:
                failures.append(str(named_error(Path(path), error)))
                continue
            counts.append(len(own))
            yield from own

    write_table(out, {"record": str, "start_s": float, "end_s": float, **chosen.columns}, rows())
    print(f"{counted(sum(counts), 'row')} from {counted(len(counts), 'recording')}: {out}")
    exit_if_failed(failures)


def compare(
    data: Annotated[
        list[str], Argument(metavar="DATA", help="Labelled data, or groups as NAME=PATTERN.")
    ],
    name: SetName = "sods",
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write groups.csv, tests.csv and plots here.")
    ] = None,
    per_patient: Annotated[
        bool, Option("--per-patient", help="Test patients' means, not windows.")
    ] = False,
    labels: shared.Labels = None,
    window: Window = None,
    domain: shared.Domain = None,
    convention: shared.Convention = None,
    normalisation: shared.Normalisation = None,
    lead: shared.Lead = None,
    fs: shared.Rate = None,
    units: shared.Units = None,
    device: shared.Device = None,
) -> None:
    """Compare features between groups: means, SDs and t-tests."""
    from afgpu.analysis.feature_rows import FeatureOptions, feature_set
    from afgpu.evaluation import groups
    from afgpu.io.output import write_table

    settings = shared.given(domain=domain, convention=convention, normalisation=normalisation)
    chosen, items = (
        feature_set(FeatureOptions(name, settings, window, device)),
        groups.find_groups(data, labels),
    )
    samples = groups.measure_groups(
        progress(items, len(items), "Measuring"), chosen, lead=lead, fs=fs, units=units
    )
    samples = samples.per_patient() if per_patient else samples
    described, tests = list(groups.describe(samples)), list(groups.t_tests(samples))
    for place, own in samples.values.items():
        cells: dict[str, list[str]] = {feature: [] for feature in samples.features}
        for _, feature, _, _, mean, sd in (row for row in described if row[0] == place):
            cells[feature].append(f"{mean:.4g} ± {sd:.3g}" if mean == mean else "-")
        for _, feature, *_, p in (row for row in tests if row[0] == place):
            cells[feature].append(f"{p:.2g}" if p == p else "-")
        numbers = range(1, len(own) + 1)
        heading = [
            f"{at}: {group} ({counted(len(own[group]), 'patient')})"
            for at, group in zip(numbers, own, strict=True)
        ]
        print(f"{place.capitalize()}. " + "; ".join(heading))
        pairs = [f"p, {a} v {b}" for a in numbers for b in numbers if a < b]
        print_table(
            [
                ["", *(f"mean ± SD, {at}" for at in numbers), *pairs],
                *([key, *row] for key, row in cells.items()),
            ]
        )
        print()
    if not per_patient:
        print("Windows are not independent, so these p are too small; see --per-patient.")
    if out:
        from afgpu.report import plots

        write_table(out / "groups.csv", groups.GROUP_COLUMNS, described)
        write_table(out / "tests.csv", groups.TEST_COLUMNS, tests)
        for place in samples.values:
            plots.save(plots.groups(samples, place), out / f"{place.replace(' ', '-')}.png")
        print(f"Tables and plots: {out}")
    exit_if_failed(samples.failures)
