"""The base class of every finding."""

import re
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor, nn

from afgpu.dsp.layer import named_arguments
from afgpu.findings.labels import Labels
from afgpu.findings.measures import Measure, Reading


def name_of(kind: type[nn.Module]) -> str:
    """What checkpoints call a class: the ``name`` that it sets, or else its own in snake case."""
    words = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", kind.__name__)
    return str(vars(kind).get("name", words.lower()))


class Finding(nn.Module):
    """Something that is noted about each beat, and from which the rules decide.

    **A subclass has two parts.** ``measures`` is a tuple of :class:`Measure`, each of which becomes
    an input of the rules. ``forward(timing, cuts, found)`` returns a :class:`Reading` under each
    measure's name. It is given the beats' :class:`Timing`, their waves as :class:`Cuts`, and the
    readings of the findings that are listed before it. A value that is not finite, or is in a slot
    without a beat, does not count.

    A reading may depend on the 16 beats either side, and never on another row, or on the padding
    where ``timing.present`` is false. A long recording is scored in blocks that overlap by 144 s.

    **What changes slowly** can call ``super().__init__(stride=n)``. In a long recording it is then
    given one conducted beat from each ``n`` steps of 1.92 s, whose readings stand for the others
    there. Each lead of a short recording is read as a row of its own, and the readings are pooled.

    **A checkpoint keeps** the finding's ``name``, the arguments that it was made with, and its
    weights. The name is the class's in snake case, unless the class sets another. Arguments are
    numbers, text, or lists of those. If you add one later, its default must keep the old results.
    A checkpoint never holds code: :func:`register` says how the class is found again.

    **Weights** are trained on :meth:`loss`, before the rules are fitted. No gradient reaches them
    from the rules or from another finding, so a finding means what its own labels say.

    **TorchScript** export compiles ``forward``, which then needs the annotations shown here, and
    must take its constants from ``self`` and not from the module.

    >>> from afgpu.findings import Cuts, Finding, Measure, Reading, Timing, register
    >>> @register
    ... class TallT(Finding):
    ...     measures = (Measure("t_height", "% of R", anchors=(10, 30, 60), supports="other"),)
    ...
    ...     def forward(
    ...         self, timing: Timing, cuts: Cuts, found: dict[str, Reading]
    ...     ) -> dict[str, Reading]:
    ...         t_wave = cuts.own[..., 55:]  # from 150 ms after R
    ...         return {"t_height": Reading(100 * t_wave.amax(-1), cuts.intact)}
    >>> model = afgpu.train("recordings", init="transparent", findings=[..., TallT()])
    >>> TallT.name, model.inputs[-1].name
    ('tall_t', 't_height')
    """

    if TYPE_CHECKING:  # TorchScript would try to compile these types
        name: ClassVar[str]
        measures: tuple[Measure, ...]
        options: dict[str, Any]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls.name = name_of(cls)

    def __new__(cls, *values: Any, **named: Any) -> Self:
        finding, has_own = super().__new__(cls), cls.__init__ is not Finding.__init__
        finding.options = named_arguments(cls.__init__, values, named) if has_own else named
        return finding

    def __init__(self, stride: int = 0) -> None:
        super().__init__()
        self.stride, self.sees_waves = stride, True
        self.lowest_lead: tuple[str, ...] = ()  # readings of which the lowest lead's counts most
        self.is_shipped = type(self).__module__.startswith("afgpu.")

    def loss(self, found: dict[str, Reading], labels: Labels) -> Tensor:
        """What training minimises for each strip, ``(batch,)``, given every finding's readings.

        Unless you override it, each measure learns to be at its high anchor in the class that it
        ``supports`` and at its low one elsewhere, or the reverse for a class that it ``opposes``.
        A measure that names no class learns to be high in AF.
        """
        losses = []
        for measure in self.measures:
            value, weight = found[measure.reading]
            evidence = Reading(measure.as_log_odds(value), weight)
            losses.append(labels.class_loss(evidence, measure.bears_on))
        return torch.stack(losses).sum(0)


def learns(module: nn.Module) -> bool:
    """Whether it has weights that training may change."""
    return any(weights.requires_grad for weights in module.parameters())


def added_findings(model: nn.Module) -> list[Finding]:
    """Return those of a model's findings that do not come with afgpu."""
    return [part for part in model.modules() if isinstance(part, Finding) and not part.is_shipped]
