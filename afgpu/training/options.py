"""Everything that a training run can be told."""

from dataclasses import dataclass, field
from pathlib import Path

from afgpu.errors import UsageError


@dataclass(frozen=True)
class Schedule:
    """Batch norms use their running statistics once ``settle`` of the epochs have passed."""

    epochs: int
    learning_rate: float
    hybrid: bool = True
    settle: float = 0.75


@dataclass(frozen=True)
class TrainOptions:
    """None leaves a choice to the model's design.

    ``init`` is a checkpoint to fine-tune, and ``teacher`` one whose learned inputs are to be
    imitated. ``rules`` is ``grid``, ``kmeans``, ``subtractive``,
    ``expert`` or a text file. ``features`` goes to the feature set. ``noise`` lists recordings
    of noise to mix in. ``work`` is a folder for logs and for the state that lets a run resume.
    """

    model: str = "default"
    init: str | None = None
    teacher: str | None = None
    epochs: int | None = None
    method: str = "hybrid"
    seed: int = 0
    batch_size: int = 32
    learning_rate: float | None = None
    ridge: float | None = None
    rules: str | None = None
    membership: str | None = None
    order: int = 1
    inputs: tuple[str, ...] | None = None
    features: dict[str, str] = field(default_factory=dict)
    published: bool = False
    noise: tuple[str, ...] = ()
    device: str | None = None
    bfloat16: bool = False
    devices: int = 1
    workers: int = 0
    work: Path | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.method not in ("hybrid", "backprop"):
            raise UsageError(f"no method {self.method!r}; choose hybrid or backprop")

    def schedule(self, epochs: int, learning_rate: float) -> Schedule:
        """What was asked for, or a stage's own values, of which fine-tuning takes an eighth."""
        return Schedule(
            self.epochs or (max(epochs // 8, 1) if self.init else epochs),
            self.learning_rate or (learning_rate / 8 if self.init else learning_rate),
            self.method == "hybrid",
            0.0 if self.init else 0.75,
        )
