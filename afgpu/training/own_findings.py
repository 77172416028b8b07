"""The findings that a user lists, tried on a simulated ECG before any data is loaded."""

import json
from collections import Counter
from collections.abc import Sequence
from copy import deepcopy
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from afgpu.checks import described
from afgpu.datasets.simulate import simulate
from afgpu.dsp.windows import whole_rows
from afgpu.errors import UsageError
from afgpu.findings import AtrialWaves, Marks, NetworkMarks, PMarks
from afgpu.findings.cuts import FS, Cuts
from afgpu.findings.finding import Finding, learns
from afgpu.findings.finding_set import (
    FindingSet,
    countable,
    detached,
    listed_findings,
)
from afgpu.findings.measures import Measure, Reading
from afgpu.findings.registry import register
from afgpu.findings.timing import Timing
from afgpu.io.formats.label_table import class_name
from afgpu.models.designs import DESIGNS
from afgpu.models.model import Design
from afgpu.models.wave_model import WaveModel

_TRIED_S = 20.0, 40.0  # the first row is padded to the second
_OF_MARKS = AtrialWaves, NetworkMarks, PMarks


def with_findings(
    design: Design, features: Any, given: Sequence[Any] | None, keeping: bool = False
) -> Any:
    """The features with the findings given. ``...`` is their own, and is first if ``keeping``."""
    if given is None:
        return features
    if not design.extensible:
        raise UsageError("--findings goes with today's default and transparent, and their like")
    entries = [... if isinstance(entry, str) and entry == "..." else entry for entry in given]
    entries = [..., *(entry for entry in entries if entry is not ...)] if keeping else entries
    own = list(features.findings.values())
    findings = [one for entry in entries for one in (own if entry is ... else [_finding(entry)])]
    measures = [measure.name for finding in findings for measure in finding.measures]
    for kind, names in (("finding", [type(one).name for one in findings]), ("measure", measures)):
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise UsageError(f"the {kind} {twice[0]!r} is listed twice")
    if not measures:
        raise UsageError("findings lists nothing to measure; ... stands for the model's own")
    finding_set = FindingSet(findings).eval()
    finding_set.cutter = features.cutter
    return finding_set


def _finding(entry: Any) -> Finding:
    """A copy, as training changes it. An instance is as good as a registration of its class."""
    if isinstance(entry, str):
        listing = DESIGNS["default"].features.keywords["findings"]  # type: ignore[attr-defined]
        options = {one["name"]: one["options"] for one in listing}.get(entry, {})
        (finding,) = listed_findings([{"name": entry, "options": options}])
        if ".models.stored." in type(finding).__module__:
            raise UsageError(
                f"the finding {entry!r} is only for older checkpoints, and is not trained"
            )
        return finding
    if not isinstance(entry, Finding):
        raise UsageError(
            f"findings lists instances of Finding, their names, or ...; not {described(entry)}"
        )
    measures, name = getattr(entry, "measures", None), register(type(entry)).name
    if not (isinstance(measures, tuple | list) and all(isinstance(m, Measure) for m in measures)):
        raise UsageError(f"the finding {name!r} needs measures, a tuple of Measure")
    return deepcopy(entry).cpu()


def try_out(model: Any) -> None:
    """Raise now what would be an obscure error later, or a wrong result."""
    signals = [torch.from_numpy(simulate(seconds, FS).signal_mv) for seconds in _TRIED_S]
    x, lengths = pad_sequence(signals, batch_first=True), torch.tensor(list(map(len, signals)))
    model, classes = deepcopy(model).cpu().eval(), model.outcomes
    with torch.no_grad():
        *batched, found = model.first_lead(model.prepare(x, lengths, whole_rows(lengths, FS), None))
    for name, finding in model.features.findings.items():
        if isinstance(finding, _OF_MARKS) and not isinstance(model, WaveModel):
            raise UsageError(f"the finding {name!r} needs the wave network of default")
        try:
            own = finding(*batched, dict(found))
        except KeyError as error:
            raise UsageError(
                f"the finding {name!r} needs one before it that reads {error}"
            ) from error
        if not finding.is_shipped and (
            fault := _unfit(finding, own, found, batched[0], classes)
            or _unsteady(finding, own, found, *batched)
        ):
            raise UsageError(f"the finding {name!r} {fault}")
        found |= detached(own if finding.is_shipped else countable(own, batched[0].present))


def _unfit(
    finding: Finding, own: Any, found: dict[str, Reading], timing: Timing, classes: tuple[str, ...]
) -> str:
    """How its readings differ from what it declares, if they do."""
    if not (isinstance(own, dict) and all(isinstance(one, Reading) for one in own.values())):
        return "must return a dict of Reading(value, weight)"
    if any(
        getattr(part, "shape", ()) != timing.times.shape for one in own.values() for part in one
    ):
        return "must give each reading a value and a weight of the shape (batch, beats)"
    if taken := set(own) & set(found):
        return f"reads {min(taken)!r}, as an earlier one does"
    for measure in finding.measures:
        if (
            measure.reading not in own
            or not own[measure.reading].value[timing.present].isfinite().any()
        ):
            return f"has no finite reading of its measure {measure.reading!r}"
        named = {class_name(name) for name in (measure.supports, measure.opposes) if name}
        if named - set(classes):
            return f"names a class in {measure.name!r} that is not one of {', '.join(classes)}"
    return ""


def _unsteady(
    finding: Finding, own: dict[str, Reading], found: dict[str, Reading], timing: Timing, cuts: Cuts
) -> str:
    """Why it could not be trained, or would read otherwise once saved or in another batch."""
    counted, name = countable(own, timing.present), type(finding).name
    if learns(finding):
        total: Any = sum(reading.value.sum() for reading in counted.values())
        weights = [one for one in finding.parameters() if one.requires_grad]
        gradients_of = partial(torch.autograd.grad, inputs=weights, materialize_grads=True)
        gradients = gradients_of(total) if total.requires_grad else ()
        if not (gradients and all(one.isfinite().all() for one in gradients)):
            return "gives its weights no finite gradient; mind that padding is all zeros"
    try:
        stored = json.dumps([{"name": name, "options": finding.options}])
        (again,) = listed_findings(json.loads(stored))
        again.eval().load_state_dict(finding.state_dict())
    except (TypeError, RuntimeError):
        return "cannot be made again from its arguments, which must be numbers, text or lists"
    if _differ(counted, countable(again(timing, cuts, dict(found)), timing.present)):
        return "reads otherwise when made again from its arguments and weights, as load makes it"
    first = partial(_first_row, beats=int(timing.counts[0]) + 2)
    marks = Marks(*(part[:1] for part in cuts.marks))
    first_cuts = first(cuts)._replace(signal=cuts.signal[:1], marks=marks)
    alone = finding(first(timing), first_cuts, {key: first(one) for key, one in found.items()})
    if _differ(
        {key: first(one) for key, one in counted.items()}, countable(alone, first(timing).present)
    ):
        return "depends on other rows of its batch, or on the padding; use timing.present"
    return ""


def _first_row(parts: Any, beats: int) -> Any:
    """The tensors of a named tuple, cut to their first row and so many beats."""
    rows = {name: one[:1] for name, one in parts._asdict().items() if isinstance(one, Tensor)}
    return parts._replace(
        **{k: one[:, :beats] if one.dim() > 1 else one for k, one in rows.items()}
    )


def _differ(ours: dict[str, Reading], theirs: dict[str, Reading]) -> bool:
    pairs = ((torch.mul(*ours[name]), torch.mul(*theirs[name])) for name in ours)
    return not all(torch.allclose(*pair, rtol=1e-2, atol=1e-3) for pair in pairs)
