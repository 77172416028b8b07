"""The command evaluate."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from afgpu.cli import arguments as shared
from afgpu.cli.printing import counted, exit_if_failed, print_table, progress
from afgpu.cli.scoring import start_quickly

_PARTS = {
    "labels": "with one label each",
    "atrial_flutter": "for flutter against all the rest",
    "rhythms": "labelled over time",
}


def _print_rows(corner: str, rows: dict[str, dict[str, Any]]) -> None:
    print_table(
        [
            [corner, *next(iter(rows.values()))],
            *([name, *row.values()] for name, row in rows.items()),
        ]
    )
    print()


def _print_classes(classes: dict[str, dict[str, Any]], recordings: int) -> None:
    from afgpu.evaluation.metrics import LEAST_FOR_AUC

    fewer = {name: min(row["count"], recordings - row["count"]) for name, row in classes.items()}
    unsure = [name for name, count in fewer.items() if 0 < count < LEAST_FOR_AUC]
    _print_rows("class", classes | {name: classes[name] | {"auc": None} for name in unsure})
    if unsure:
        print(f"An AUC needs {LEAST_FOR_AUC} recordings of its class, and as many others.\n")


def _chosen_threshold(found: dict[str, Any]) -> str:
    if found["threshold"] is None:
        if found["at_most"] != found["at_most"]:
            return "Nothing is labelled AF, so there is no sensitivity to reach."
        return (
            f"No threshold reaches {found['wanted']:g}; the most is {found['at_most']:.3f}. "
            "AF that is too noisy or too brief to be called is missed at every threshold."
        )
    names = {"sensitivity": "sensitivity", "specificity": "specificity", "ppv": "PPV"}
    figures = (
        "{} {:.3f} ({:.3f} to {:.3f})".format(text, *found[key]) for key, text in names.items()
    )
    reached = f"--threshold {found['threshold']:g} reaches {found['wanted']:g} here"
    return f"{reached}, and is yet to be confirmed on other patients:\n{', '.join(figures)}."


def _print_part(part: dict[str, Any], kind: str) -> None:
    recordings = counted(part["recordings"], "recording")
    print(f"{recordings} of {counted(part['patients'], 'patient')}, {kind}\n")
    if "classes" in part:
        _print_classes(part["classes"], part["recordings"])
        _print_rows("labelled \\ called", part["confusion"])
    if part.get("events"):
        _print_rows("events", part["events"])
    figures = ([name, *values] for name, values in part["overall"].items())
    print_table([["", "value", "95% from", "to"], *figures])
    print()
    if rows := part.get("thresholds"):
        _print_rows(
            "threshold", {f"{row['threshold']:g}": dict(list(row.items())[1:]) for row in rows}
        )
    if "for_sensitivity" in part:
        print(_chosen_threshold(part["for_sensitivity"]), end="\n\n")


def _print_comparison(part: dict[str, Any], kind: str, model: str, against: str) -> None:
    recordings = counted(part["recordings"], "recording")
    print(f"{model} against {against}, on the same {recordings} {kind}\n")
    rows = (
        [name, part["model"][name], part["against"][name], *difference]
        for name, difference in part["difference"].items()
    )
    print_table([["", model, against, "difference", "95% from", "to"], *rows])
    print()


def _print_episode_counts(summary: dict[str, Any], min_episode_s: float) -> None:
    part = summary["rhythms"]
    bands = {"all": "", "under 30 s": "_under_30s", "30 s or more": "_over_30s"}
    counts = "episodes", "episodes_found", "calls", "calls_true"
    rows = ([title, *(part[name + band] for name in counts)] for title, band in bands.items())
    print_table([["episodes", "annotated", "found", "called", "true"], *rows])
    flutter = {"exclude": "is left out", "af": "counts as AF", "other": "counts as not AF"}
    print(f"\n{part['labelled_hours']:.2f} of {part['hours']:.2f} h are judged.", end=" ")
    print(f"Flutter {flutter[summary['flutter']]}.", end=" ")
    limit = f"No episode under {min_episode_s:g} s was called; see --min-episode."
    print(limit if min_episode_s > 0 else "")


def evaluate(
    data: shared.Data,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Write metrics, predictions, plots and disagreements here."),
    ] = None,
    model: shared.ModelName = None,
    against: Annotated[
        str | None,
        Option(metavar="NAME|FILE", help="Compare with this model, on the same recordings."),
    ] = None,
    labels: shared.LabelFile = None,
    join: Annotated[
        Path | None,
        Option(metavar="TABLE", help="Take the patients, and any split, from this table."),
    ] = None,
    label_map: shared.LabelMapText = None,
    unlisted: shared.Unlisted = None,
    split: Annotated[
        str | None,
        Option(metavar="NAME", help="Only this part of the label table: test, a fold, or all."),
    ] = None,
    include_trained: Annotated[
        bool, Option("--include-trained", help="Keep recordings that the model was trained on.")
    ] = False,
    folds: Annotated[
        int | None, Option(metavar="K", min=2, help="Cross-validate by patient, training afresh.")
    ] = None,
    epochs: shared.EpochCount = None,
    seed: shared.Seed = 0,
    flutter: Annotated[
        str | None, Option(metavar="HOW", help="exclude (default), or count it as af or as other.")
    ] = None,
    standard: Annotated[
        str | None, Option(metavar="NAME", help="Score episodes as ec57 or cpsc2021 does.")
    ] = None,
    threshold: shared.AFThreshold = None,
    sensitivity: Annotated[
        float | None, Option(metavar="S", help="Name the threshold that reaches this sensitivity.")
    ] = None,
    lead: shared.Lead = None,
    fs: shared.SamplingRate = None,
    units: shared.Units = None,
    signals: shared.Signals = None,
    encoding: shared.Encoding = None,
    keep_ids: shared.KeepIds = False,
    beats: shared.BeatsExtension = None,
    min_episode: Annotated[
        float | None,
        Option(metavar="S", min=0, help="The shortest episode to call: 30, or 0 under a standard."),
    ] = None,
    device: shared.DeviceName = None,
    workers: shared.Workers = None,
) -> None:
    """Measure a model against labels or rhythm annotations."""
    options = dict(locals())
    start_quickly()
    from afgpu.api.evaluating import evaluate

    evaluation = evaluate(**options, progress=progress)
    for key, kind in _PARTS.items():
        if key in evaluation.metrics:
            _print_part(evaluation[key], kind)
    if evaluation.tallies:
        least_s = min_episode if min_episode is not None else 0.0 if standard else 30.0
        _print_episode_counts(evaluation.metrics, least_s)
    for key, kind in _PARTS.items():
        if evaluation.against and key in evaluation["against"]:
            _print_comparison(
                evaluation["against"][key], kind, evaluation.model, evaluation.against.model
            )
    if out:
        print(f"Metrics, predictions and plots: {out}")
        print(f"The largest disagreements: {out / 'disagreements.html'}")
    exit_if_failed(evaluation.failures)
