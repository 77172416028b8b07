"""How each kind of model learns from one batch after another, under a user's own ``Trainer``."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from afgpu.anfis import CrossEntropy, Hybrid, Ridge
from afgpu.anfis.constraints import Constraints
from afgpu.anfis.objectives import Objective
from afgpu.datasets.labelled import FOUR, TWO, Labelled
from afgpu.datasets.marks import Mark
from afgpu.findings.measures import Reading
from afgpu.io.recording import ReadOptions
from afgpu.training import rules
from afgpu.training.calibration import record_rules
from afgpu.training.data.batches import Batch, join, moved
from afgpu.training.data.cache import Cache
from afgpu.training.data.corpus import Lead
from afgpu.training.data.strips import Strips
from afgpu.training.finding_learners import examine_apart, finding_step_size
from afgpu.training.input_rows import WHOLE, rows_of
from afgpu.training.keeping_noise import JudgedNoise, hold_noise_finding, lacks_noise
from afgpu.training.learners import FuzzyLearner
from afgpu.training.options import TrainOptions
from afgpu.training.ranks import from_every_rank
from afgpu.training.rulebases import has_own_classes
from afgpu.training.stages import FINDING_CYCLE, leads_for, start_from_shipped
from afgpu.training.starting import own_copy

_ROWS_KEPT = 50_000  # of an epoch's, for the rules' support and precision


class Lessons:
    """A model that is not trained has no head until :meth:`lay_out` has seen some data.

    ``rate`` is the peak learning rate, and ``augments`` says whether the augmenter suits the model.
    """

    rate, augments = 0.0, False

    def __init__(self, model: Any, options: TrainOptions) -> None:
        self.model, self.options, self.seen = model, options, list[Batch]()

    def load(self, items: Sequence[Labelled], reading: ReadOptions, cache: Cache) -> list[Lead]:
        raise NotImplementedError

    def examined(self, strips: Strips) -> tuple[Tensor | float, Batch]:
        """The features' own loss, summed over the batch; and the head's rows."""
        raise NotImplementedError

    def look_at(self, batches: Sequence[Strips]) -> None:
        """At the first few, as they were recorded, before the head is laid out."""

    def lay_out(self, table: Batch) -> None:
        """Give the model its first head."""
        raise NotImplementedError

    def begin(self) -> None:
        """Once the model is on its device."""

    def loss(self, strips: Strips) -> Tensor | None:
        """Summed over the batch; None if nothing learns by gradients."""
        raise NotImplementedError

    def end_step(self) -> None:
        """Once the optimiser has stepped."""

    def solve(self) -> None:
        """Fit what needs a whole epoch, whose rows are ``seen``."""
        raise NotImplementedError

    def step_size(self, name: str) -> float:
        """A parameter's share of the learning rate."""
        return 1.0

    def judged_rows(self, strips: Strips) -> Batch:
        return self.examined(strips)[1]

    @torch.no_grad()
    def table_of(self, batches: Iterable[Strips]) -> Batch:
        return join([self.examined(strips)[1] for strips in batches])

    def note(self, rows: Batch) -> None:
        self.seen.append(Batch(*(part.detach() for part in rows)))

    def take_seen(self) -> Batch:
        """The epoch's rows, from all processes."""
        own, self.seen = moved(join(self.seen), "cpu"), []
        return join(from_every_rank(own))


class HybridLessons(Lessons):
    """Gradients move the features and the sets, and least squares sets the consequents."""

    objective: Objective = CrossEntropy()
    constraints: Constraints | None = None
    freedom = FuzzyLearner.FREEDOM

    def ridge(self) -> Ridge:
        raise NotImplementedError

    def begin(self) -> None:
        self.hybrid = Hybrid(self.model.anfis(), self.objective, self.ridge(), self.constraints)

    def head_loss(self, rows: Batch) -> Tensor:
        return self.hybrid.observe(rows.x, rows.targets, rows.weights)

    def loss(self, strips: Strips) -> Tensor:
        loss, rows = self.examined(strips)
        if sum(len(one.x) for one in self.seen) < _ROWS_KEPT:
            self.note(rows)
        with torch.autocast(strips.x.device.type, enabled=False):
            return loss + self.head_loss(rows)

    def end_step(self) -> None:
        self.model.anfis().sets.keep_distinct(self.freedom)

    def solve(self) -> None:
        self.hybrid.solve()
        if len((table := self.take_seen()).x):
            record_rules(self.model, moved(table, self.model.columns.device), self.constraints)


class BeatLessons(HybridLessons):
    """Each finding learns from labels of its own, and each rule is bound to its class."""

    freedom, augments = rules.BoundLearner.FREEDOM, True

    def __init__(self, model: Any, options: TrainOptions) -> None:
        super().__init__(model, options)
        self.rate = options.schedule(*FINDING_CYCLE).learning_rate
        self.keeps_rules = model.is_trained()
        self.noise: JudgedNoise | None = None
        if not options.init:
            start_from_shipped(model)
        if not (self.keeps_rules or options.rules) and model.design.classes in (FOUR, TWO):
            rules.written_network(model)

    def load(self, items: Sequence[Labelled], reading: ReadOptions, cache: Cache) -> list[Lead]:
        return leads_for(self.model, items, reading, cache)

    def look_at(self, batches: Sequence[Strips]) -> None:
        noisy = sum(int((strips.labels == Mark.NOISY).sum()) for strips in batches)
        if has_own_classes(self.model) and lacks_noise(self.model, noisy):
            earlier = own_copy(self.options.init) if self.options.init else None
            self.noise = JudgedNoise(self.model, earlier, self.options)
            if earlier:
                hold_noise_finding(self.model)

    def examined(self, strips: Strips) -> tuple[Tensor, Batch]:
        loss, rows = self._examined(strips)
        if self.noise is None:
            return loss, rows
        with torch.no_grad(), torch.autocast(strips.x.device.type, enabled=False):
            half = Strips(*(part[::2] for part in strips))
            judged = self._examined(self.noise.to(strips.x.device)(half))[1]
        return loss, join([rows, judged])

    def _examined(self, strips: Strips) -> tuple[Tensor, Batch]:
        beats, found, loss = examine_apart(self.model, strips, strips.are_crops)
        with torch.autocast(strips.x.device.type, enabled=False):
            exact = {name: Reading(*(part.float() for part in own)) for name, own in found.items()}
            return loss, rows_of(self.model, strips, beats, exact)

    def judged_rows(self, strips: Strips) -> Batch:
        rows = self._examined(strips)[1]
        return rows.rows(rows.extra == WHOLE) if bool(strips.labels.all()) else rows

    def lay_out(self, table: Batch) -> None:
        rules.lay_out_rules(self.model, table, replace(self.options, init=None))

    def ridge(self) -> Ridge:
        return rules.ridge_of(self.model, self.options.ridge, self.keeps_rules)

    def begin(self) -> None:
        self.constraints = rules.constraints_of(self.model)
        self.constraints.restore(self.model.anfis().consequents)
        super().begin()

    def head_loss(self, rows: Batch) -> Tensor:
        assert self.constraints is not None
        dissent = rules.dissent_loss(self.model.anfis(), self.constraints, rows)
        return super().head_loss(rows) + dissent

    def step_size(self, name: str) -> float:
        return rules.SET_RATE / FINDING_CYCLE[1] if ".head." in name else finding_step_size(name)
