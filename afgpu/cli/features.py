"""The commands features and compare."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from afgpu.cli import arguments as shared
from afgpu.cli.printing import counted, exit_if_failed, print_table, progress
from afgpu.cli.scoring import start_quickly

if TYPE_CHECKING:
    from afgpu.evaluation.groups import GroupSamples

SetName = Annotated[
    str,
    Option("--set", metavar="NAME", help="beats, inputs, sods, dwt, fb-teo or hrv."),
]
WindowSeconds = Annotated[
    float | None, Option(metavar="S", help="Windows of S seconds, in place of the set's own.")
]


def features(
    paths: shared.PathList,
    name: SetName,
    out: Annotated[Path, Option(metavar="FILE", help="A .csv or .parquet file.")],
    model: shared.ModelName = None,
    window: WindowSeconds = None,
    domain: shared.Domain = None,
    convention: shared.Convention = None,
    normalisation: shared.Normalisation = None,
    lead: shared.Lead = None,
    fs: shared.SamplingRate = None,
    units: shared.Units = None,
    signals: shared.Signals = None,
    encoding: shared.Encoding = None,
    keep_ids: shared.KeepIds = False,
    beats: shared.BeatsExtension = None,
    device: shared.DeviceName = None,
) -> None:
    """Write a table of features, one row for each window or beat."""
    if name == "beats":
        start_quickly()
    from afgpu.api.features import FeatureRun
    from afgpu.archive.feature_rows import FeatureOptions
    from afgpu.io.recording import ReadOptions

    settings = {"domain": domain, "convention": convention, "normalisation": normalisation}
    options = FeatureOptions.given(name, window, device, model, **settings)
    run = FeatureRun.of(
        paths,
        options,
        ReadOptions.given(lead, fs, units, signals=signals, encoding=encoding, keep_ids=keep_ids),
        beats,
    )
    run.check_output(out)
    run.write(out, progress)
    print(f"{counted(sum(run.counts), 'row')} from {counted(len(run.counts), 'recording')}: {out}")
    exit_if_failed(run.failures)


def _print_comparison(
    samples: "GroupSamples", lead: str, described: list[list[Any]], tests: list[list[Any]]
) -> None:
    cells: dict[str, list[str]] = {feature: [] for feature in samples.features}
    for _, feature, _, _, mean, sd in (row for row in described if row[0] == lead):
        cells[feature].append(f"{mean:.4g} ± {sd:.3g}" if mean == mean else "-")
    for _, feature, *_, p in (row for row in tests if row[0] == lead):
        cells[feature].append(f"{p:.2g}" if p == p else "-")
    groups = dict(enumerate(samples.values[lead].items(), 1))
    sizes = {at: (group, counted(len(own), "patient")) for at, (group, own) in groups.items()}
    named = (f"{at}: {group} ({size})" for at, (group, size) in sizes.items())
    print(f"{lead.capitalize()}. " + "; ".join(named))
    pairs = [f"p, {a} v {b}" for a in groups for b in groups if a < b]
    heading = ["", *(f"mean ± SD, {at}" for at in groups), *pairs]
    print_table([heading, *([key, *row] for key, row in cells.items())])
    print()


def _print_thresholds() -> None:
    from afgpu.evaluation.groups import thresholds

    print_table([["AF is called where", "In the papers", "In afgpu's model"], *thresholds()])
    print("The papers' scaling is not published, so their values cannot be used on ours.")
    print("Our rules, which were fitted to CinC 2017, point the other way.\n")


def compare(
    data: Annotated[
        list[str], Argument(metavar="DATA", help="Labelled data, or groups as NAME=PATTERN.")
    ],
    name: SetName = "sods",
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write groups.csv, tests.csv and plots here.")
    ] = None,
    per_patient: Annotated[
        bool, Option("--per-patient/--per-window", help="Test patients' means, or windows.")
    ] = True,
    labels: shared.LabelFile = None,
    window: WindowSeconds = None,
    domain: shared.Domain = None,
    convention: shared.Convention = None,
    normalisation: shared.Normalisation = None,
    lead: shared.Lead = None,
    fs: shared.SamplingRate = None,
    units: shared.Units = None,
    device: shared.DeviceName = None,
) -> None:
    """Compare features between groups: means, SDs and t-tests."""
    from afgpu.archive.feature_rows import FeatureOptions, feature_set
    from afgpu.evaluation import groups
    from afgpu.io.output import write_table

    settings = {"domain": domain, "convention": convention, "normalisation": normalisation}
    chosen = feature_set(FeatureOptions.given(name, window, device, **settings))
    items = groups.find_groups(data, labels)
    shown = progress(items, len(items), "Measuring")
    samples = groups.measure_groups(shown, chosen, lead=lead, fs=fs, units=units)
    samples = samples.per_patient() if per_patient else samples
    described, tests = list(groups.describe(samples)), list(groups.t_tests(samples))
    for place in samples.values:
        _print_comparison(samples, place, described, tests)
    if name == "sods":
        _print_thresholds()
    if not per_patient:
        print("Windows are not independent, so these p are far too small.")
    if out:
        from afgpu.report import plots

        write_table(out / "groups.csv", groups.GROUP_COLUMNS, described)
        write_table(out / "tests.csv", groups.TEST_COLUMNS, tests)
        for place in samples.values:
            plots.save(plots.groups(samples, place), out / f"{place.replace(' ', '-')}.png")
        print(f"Tables and plots: {out}")
    exit_if_failed(samples.failures)
