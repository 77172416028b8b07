"""How a feature is described to people."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Input:
    """An input of the rules. Its ``anchors``, if given, are typical low, medium and high values.

    A high value is known to be evidence for the class ``supports``, or against ``opposes``.
    ``words`` say a low and a high value plainly, with a medium one between them if need be.
    """

    name: str
    unit: str = ""
    meaning: str = ""
    anchors: tuple[float, float, float] | None = None
    learned: bool = False
    supports: str | None = None
    opposes: str | None = None
    words: tuple[str, ...] = ()
