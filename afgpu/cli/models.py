"""The commands rules and export."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from afgpu.cli import arguments as shared
from afgpu.errors import UsageError

if TYPE_CHECKING:
    from afgpu.models.model import Model

_SUPPORT = """
Support is a rule's share of the firing on the training data; precision is how much
of that fell on its class. """
_FREE = """A rule concludes a weighted sum of these inputs, and its
class is the one that the sum most often chose:
"""
_BOUND = """A rule always favours its class. How strongly depends on
these inputs, each of which can push only one way:
"""


def _print_fuzzy(model: "Model") -> None:
    from afgpu.models.description import meaning_of, rules_of

    for number, rule in enumerate(rules_of(model), 1):
        print(f"{number:>3}. {rule}  [support {rule.support:.1%}, precision {rule.precision:.0%}]")
    by_beat = model.design.by_beat
    print(_SUPPORT, _BOUND if by_beat else _FREE, sep="")
    for spec in model.inputs:
        sign = f"; for {spec.supports}" * bool(spec.supports) + f"; against {spec.opposes}" * bool(
            spec.opposes
        )
        print(
            f"  {spec.name + '*' * spec.learned:<20}{spec.unit:<10}{meaning_of(model, spec)}{sign}"
        )


def rules(
    model: shared.ModelName = None,
    plot: Annotated[
        Path | None,
        Option("--plot", "--out", metavar="FILE", help="Draw the sets before and after training."),
    ] = None,
) -> None:
    """Print a model's rules in words."""
    from afgpu.models.checkpoint import load
    from afgpu.models.heads import Threshold

    loaded = load(model or "default")
    if isinstance(loaded.head, Threshold):
        side = "above" if loaded.head.slope > 0 else "below"
        print(f"IF {loaded.inputs[0].name} is {side} {float(loaded.head.threshold):.5g} THEN AF")
        if plot:
            raise UsageError(f"the {loaded.name} model is one threshold, and has nothing to plot")
    elif loaded.has_anfis():
        _print_fuzzy(loaded)
    else:
        print(f"{loaded.name} is a forest, and has no rules. Its predictors, by importance:")
        for name, share in sorted(
            loaded.provenance["importance"].items(), key=lambda pair: -pair[1]
        ):
            print(f"{share:7.1%}  {name}")
    if plot:
        from afgpu.report import plots

        plots.save(plots.memberships(loaded) if loaded.has_anfis() else plots.forest(loaded), plot)
        print(f"\nPlot: {plot}")


def export(
    fs: Annotated[float, Option(metavar="HZ", help="The sampling rate that the file takes.")],
    out: Annotated[Path, Option(metavar="FILE", help="The file to write.")],
    form: Annotated[
        str | None,
        Option(
            "--format", metavar="NAME", help="torchscript, pt2 or onnx. By default, by the suffix."
        ),
    ] = None,
    model: shared.ModelName = None,
    seconds: Annotated[
        float, Option(metavar="S", help="The length to trace and check it on.")
    ] = 30.0,
) -> None:
    """Write the whole pipeline as a file that plain torch or onnxruntime runs."""
    from afgpu.models.export import export

    written = export(model, out, fs, format=form, seconds=seconds)
    classes = written.classes
    print(f"{out}: float32 [batch, samples] in mV at {fs:g} Hz to [batch, {len(classes)}]")
    print(
        f"Classes: {', '.join(classes)}. Checked against the model: {written.difference:.1g} apart."
    )
    if written.format == "torchscript":
        print(
            "TorchScript is deprecated, and unsupported from Python 3.14; .pt2 and .onnx are not."
        )
