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
    from afgpu.models.description import meaning_of, rules_of, signs_of

    for number, rule in enumerate(rules_of(model), 1):
        print(f"{number:>3}. {rule}  [support {rule.support:.1%}, precision {rule.precision:.0%}]")
    print(_SUPPORT, _BOUND if model.anfis().bounded else _FREE, sep="")
    for spec in model.inputs:
        name = spec.name + ("*" if spec.learned else "")
        notes = filter(None, [meaning_of(model, spec), *signs_of(model, spec)])
        print(f"  {name:<19} {spec.unit:<9} {'; '.join(notes)}")


def rules(
    model: shared.ModelName = None,
    plot: Annotated[
        Path | None,
        Option("--plot", "--out", metavar="FILE", help="Draw the sets before and after training."),
    ] = None,
) -> None:
    """Print a model's rules in words."""
    from afgpu.models.checkpoint import load

    loaded = load(model or "default")
    if loaded.has_anfis():
        _print_fuzzy(loaded)
    else:
        print(loaded.head.describe(loaded))
    if plot and loaded.design.head in ("youden", "midpoint"):
        raise UsageError(f"the {loaded.name} model is one threshold, and has nothing to plot")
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
    leads: Annotated[int, Option(metavar="N", min=1, help="The leads in each row.")] = 1,
    padded: Annotated[bool, Option("--padded", help="Take each row's length too.")] = False,
    per_second: Annotated[
        bool, Option("--per-second", help="Give each second's probabilities too.")
    ] = False,
) -> None:
    """Write the whole pipeline as a file that plain torch or onnxruntime runs."""
    from afgpu.models.export import export

    written = export(
        model,
        out,
        fs,
        format=form,
        seconds=seconds,
        leads=leads,
        padded=padded,
        per_second=per_second,
    )
    classes = written.classes
    shape = f"{leads}, " if leads > 1 else ""
    lengths = ", with int64 lengths [batch]," if padded else ""
    given = f"float32 [batch, {shape}samples] in mV at {fs:g} Hz{lengths}"
    has_seconds = per_second and written.format != "torchscript"
    each = " and [batch, seconds, outcomes]" if has_seconds else ""
    print(f"{out}: {given} to [batch, {len(classes)}]{each}")
    check = f"Checked against the model: {written.difference:.1g} apart."
    print(f"Classes: {', '.join(classes)}. {check}")
    if written.format == "torchscript":
        print(
            "TorchScript is deprecated, and unsupported from Python 3.14; .pt2 and .onnx are not."
        )
