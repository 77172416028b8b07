"""The command evaluate."""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from afgpu.cli import arguments as shared
from afgpu.cli.printing import counted, exit_if_failed, print_table, progress
from afgpu.cli.scoring import make_analyser
from afgpu.errors import UsageError

if TYPE_CHECKING:
    from afgpu.evaluation.evaluate import Evaluation


def _print_part(part: dict[str, Any], kind: str) -> None:
    print(
        f"{counted(part['recordings'], 'recording')} of "
        f"{counted(part['patients'], 'patient')}, {kind}\n"
    )
    if "classes" in part:
        print_table(
            [
                ["class", *part["classes"]["af"]],
                *([name, *row.values()] for name, row in part["classes"].items()),
            ]
        )
        print()
        print_table(
            [
                ["labelled \\ called", *part["confusion"]["af"]],
                *([name, *row.values()] for name, row in part["confusion"].items()),
            ]
        )
        print()
    print_table(
        [
            ["", "value", "95% from", "to"],
            *([name, *values] for name, values in part["overall"].items()),
        ]
    )
    print()


def _print_episode_counts(summary: dict[str, Any], min_episode_s: float) -> None:
    part = summary["rhythms"]
    bands = {"all": "", "under 30 s": "_under_30s", "30 s or more": "_over_30s"}
    counts = "episodes", "episodes_found", "calls", "calls_true"
    rows = ([title, *(part[name + band] for name in counts)] for title, band in bands.items())
    print_table([["episodes", "annotated", "found", "called", "true"], *rows])
    flutter = {"exclude": "is left out", "af": "counts as AF", "other": "counts as not AF"}
    print(f"\nFlutter {flutter[summary['flutter']]}.", end=" ")
    print(
        f"No episode under {min_episode_s:g} s was called; see --min-episode." * (min_episode_s > 0)
    )


def _write(evaluation: "Evaluation", summary: dict[str, Any], out: Path) -> None:
    from afgpu.io.atomic import replacing
    from afgpu.report import plots

    with replacing(out / "metrics.json") as partial:
        text = re.sub(r"(?m)\bNaN(?=,?$)", "null", json.dumps(summary, indent=2))
        partial.write_text(text + "\n", encoding="utf-8")
    if evaluation.calls:
        plots.save(plots.evaluation(evaluation.calls), out / "evaluation.png")
    if evaluation.tallies:
        plots.save(
            plots.burdens([one.counts for one in evaluation.tallies.values()]), out / "burden.png"
        )
    print(f"Metrics and plots: {out}")


def evaluate(
    data: shared.Data,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write metrics.json and plots here.")
    ] = None,
    model: shared.ModelName = None,
    labels: shared.Labels = None,
    folds: Annotated[
        int | None, Option(metavar="K", min=2, help="Cross-validate by patient, training afresh.")
    ] = None,
    epochs: shared.Epochs = None,
    seed: shared.Seed = 0,
    flutter: Annotated[
        str | None, Option(metavar="HOW", help="exclude (default), or count it as af or as other.")
    ] = None,
    standard: Annotated[
        str | None, Option(metavar="NAME", help="Score episodes as ec57 or cpsc2021 does.")
    ] = None,
    lead: shared.Lead = None,
    fs: shared.Rate = None,
    units: shared.Units = None,
    beats: shared.BeatsExtension = None,
    min_episode: Annotated[
        float | None,
        Option(metavar="S", min=0, help="The shortest episode to call: 30, or 0 under a standard."),
    ] = None,
    device: shared.Device = None,
    workers: shared.Workers = None,
) -> None:
    """Measure a model against labels or rhythm annotations."""
    from afgpu.evaluation.standards import choose_standard

    rules = choose_standard(standard, flutter)
    if min_episode is None:
        min_episode = 0.0 if standard else 30.0
    analyser = make_analyser(
        lead,
        fs,
        units,
        model=model,
        beats=beats,
        min_episode_s=min_episode,
        device=device,
        workers=workers,
    )
    from afgpu.datasets.labels import find_labelled
    from afgpu.evaluation import evaluate as evaluating

    items = find_labelled(data, labels)
    if folds:
        from afgpu.training.crossval import cross_validate
        from afgpu.training.options import TrainOptions

        settings, inputs = (
            getattr(analyser.model.features, "options", {}),
            tuple(i.name for i in analyser.model.inputs),
        )
        training = TrainOptions(
            analyser.model.name,
            epochs=epochs,
            seed=seed,
            inputs=inputs,
            features=settings,
            device=device,
        )
        judged = cross_validate(items, folds, training, analyser.options)
    elif epochs:
        raise UsageError("--epochs goes with --folds")
    else:
        judged = evaluating.judge(analyser, items)
        if seen := sorted(
            {item.path.absolute().parent.name for item in items}
            & set(analyser.model.provenance.get("databases", []))
        ):
            print(
                f"Note: this model was trained on records of {', '.join(seen)}; "
                f"figures that include them flatter it.\n"
            )
    evaluation = evaluating.evaluate(progress(judged, len(items)), rules)
    summary = evaluation.summary()
    for key, kind in (("labels", "with one label each"), ("rhythms", "with rhythm annotations")):
        if key in summary:
            _print_part(summary[key], kind)
    if "rhythms" in summary:
        _print_episode_counts(summary, min_episode)
    if out:
        _write(evaluation, summary, out)
    exit_if_failed(evaluation.failures)
