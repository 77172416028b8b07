"""A user's own features, followed by an ANFIS."""

import warnings
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from afgpu.checks import checked, described
from afgpu.datasets.given import Names, check_classes, classes_of, names_of
from afgpu.datasets.labelled import TWO
from afgpu.datasets.simulate import simulate
from afgpu.dsp import BandPass, Resample, SODSFeatures
from afgpu.dsp.leads import each_lead
from afgpu.dsp.padding import row_lengths
from afgpu.errors import UsageError, first_line
from afgpu.findings.inputs import Input
from afgpu.models.model import Design, Model
from afgpu.models.windowed.model import WindowModel, median_of_leads
from afgpu.models.windowed.recipes import recipe_of, remade, users_classes

_RATES = range(50, 2001)
_TRIED_S = 5.0, 12.3


class _Measured(NamedTuple):
    fs: float
    inputs: list[Input]


class Pipeline(WindowModel):
    """Your own features, followed by an ANFIS, as a model that afgpu trains and scores with.

    A recording of up to 64 s is measured whole, and a longer one in windows of 30 s. Rows are
    resampled to ``fs``, and are never padded: those of each length go through ``features`` apart.

    :func:`afgpu.train` and :class:`AFModule` give it its ANFIS, and learn the two together. The
    features and the fuzzy sets follow their gradients, and the consequents are solved for. The
    ``penalty()`` of each module that has one is added to the loss.

    To be saved, the features are layers of :mod:`afgpu.dsp`, classes that :func:`register`
    decorates, or an ``nn.Sequential`` of those.

    Args:
        features: A module from ``(batch, samples)`` in mV, of any length from 5 s on, to
            ``(batch, inputs)``.
        inputs: A name for each input, or their number. By default, the features' ``names``.
        classes: The labels to tell apart, of which one is ``af``.
        fs: The sampling rate that the features take: a whole number of Hz, from 50 to 2,000.

    Raises:
        UsageError: If the features fail on a simulated ECG, or give another shape.

    >>> layers = dsp.BandPass(1, 30, 100, learnable=True), dsp.WaveletFeatures(level=3)
    >>> pipeline = afgpu.Pipeline(torch.nn.Sequential(*layers), None, ["normal", "af"], fs=100)
    >>> model = afgpu.train("recordings", model=pipeline, epochs=2)
    >>> model.inputs[0].name, model(torch.randn(3, 1000)).shape
    ('d1_energy', torch.Size([3, 2]))
    """

    ignores_padding = False

    @checked()
    def __init__(
        self,
        features: nn.Module,
        inputs: Names | int = None,
        classes: Names = TWO,
        fs: float | None = None,
    ) -> None:
        if fs is None or float(fs) not in _RATES:
            raise UsageError(f"a pipeline's fs is a whole number of Hz from 50 to 2000, not {fs}")
        check_classes(labels := classes_of(classes) or ())
        _warn_of_other_rates(features, fs)
        specs = [Input(name) for name in _input_names(features, inputs, _tried(features, fs))]
        design = replace(PIPELINE, extensible=True).with_classes(labels)
        design = replace(design, extensible=False, knows_noise=False, users_classes=True)
        super().__init__(design.kind, design, _Measured(fs, specs))
        self.features = features
        self.most_samples = 2_000_000  # at once, as the windows of a long recording overlap

    @classmethod
    def restored(
        cls,
        name: str,
        design: Design,
        classes: tuple[str, ...],
        options: dict[str, Any],
        inputs: Sequence[str] | None,
    ) -> Model:
        return cls(remade(options["recipe"]), inputs, classes, options["fs"])

    def feature_options(self) -> dict[str, Any]:
        return {"recipe": recipe_of(self.features), "fs": self.fs}

    def needed_classes(self) -> list[type[nn.Module]]:
        return list(users_classes(self.features))

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Millivolts at the pipeline's own ``fs`` to probabilities ``(batch, classes)``."""
        return self.classify(x, lengths)

    def measure_rows(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        leads, rows = x.shape[1] if x.dim() == 3 else 1, x.flatten(0, -2)
        if lengths is None:
            return median_of_leads(self.features(rows), leads)
        sizes = each_lead(lengths, leads)[:, None]
        return median_of_leads(self._of_spans(rows, 0 * sizes, sizes)[:, 0], leads)

    def measure_lead(
        self, x: Tensor, lengths: Tensor | None, beats: Tensor, windows: Tensor
    ) -> Tensor:
        starts, sizes = windows[..., 0], windows[..., 1] - windows[..., 0]
        ends = row_lengths(x, lengths)[:, None]
        sizes = (sizes * self.fs).round().long().minimum(ends)
        return self._of_spans(x, (starts * self.fs).round().long().minimum(ends - sizes), sizes)

    def _of_spans(self, x: Tensor, starts: Tensor, sizes: Tensor) -> Tensor:
        """``starts`` and ``sizes`` are ``(batch, spans)``, in samples. Empty spans give zeros."""
        firsts = starts + x.shape[1] * torch.arange(x.shape[0], device=x.device)[:, None]
        samples, firsts, sizes = x.flatten(), firsts.flatten(), sizes.flatten()
        inputs = x.new_zeros([sizes.shape[0], self.columns.shape[0]])
        distinct: list[int] = torch.unique(sizes[sizes > 0]).tolist()
        for size in distinct:
            along = torch.arange(size, device=x.device)
            for spans in (sizes == size).nonzero()[:, 0].split(1 + self.most_samples // size):
                inputs[spans] = self.features(samples[firsts[spans][:, None] + along]).to(x.dtype)
        return inputs.unflatten(0, [x.shape[0], -1])


PIPELINE = Design("pipeline", TWO, remade, Pipeline, rules="8", ridge=3.0)


def _warn_of_other_rates(features: nn.Module, fs: float) -> None:
    rates = {fs, *(one.output_fs for one in features.modules() if isinstance(one, Resample))}
    for layer in features.modules():
        if isinstance(layer, BandPass | SODSFeatures) and layer.fs not in rates:
            made = f"its {type(layer).__name__} is made for {layer.fs:g} Hz"
            warnings.warn(f"the pipeline takes {fs:g} Hz, and {made}", stacklevel=4)


@torch.no_grad()
def _tried(features: nn.Module, fs: float) -> int:
    """The number of inputs that the features give. What would go wrong later is raised now."""
    counts = set()
    for seconds in _TRIED_S:
        signals = [simulate(seconds, fs, af).signal_mv for af in ([], [(0.0, seconds)])]
        x, trial = torch.from_numpy(np.stack(signals)), deepcopy(features).cpu().eval()
        try:
            both, alone = trial(x), trial(x[:1])
        except (RuntimeError, TypeError, IndexError, ValueError) as error:
            raise UsageError(
                f"the features fail on {tuple(x.shape)}: {first_line(error)}. They must take "
                "float32 (batch, samples), of any length from 5 s on"
            ) from error
        if not (isinstance(both, Tensor) and both.dim() == 2 and len(both) == 2):
            raise UsageError(
                f"the features must give (batch, inputs); of {tuple(x.shape)} they give "
                + described(both)
            )
        if not both.isfinite().all():
            raise UsageError("the features give values that are not finite, on a simulated ECG")
        if not torch.allclose(both[:1].float(), alone.float(), rtol=1e-2, atol=1e-3):
            raise UsageError("the features of a row depend on the other rows of its batch")
        counts.add(both.shape[1])
    if len(counts) > 1:
        raise UsageError("the features must give as many inputs for any length; pool over time")
    return counts.pop()


def _input_names(features: nn.Module, given: Names | int, count: int) -> Sequence[str]:
    if given is None:
        last = features[-1] if isinstance(features, nn.Sequential) else features
        given = getattr(last, "names", count)
    numbered = isinstance(given, int)
    names = [f"x{at}" for at in range(given)] if numbered else names_of(given) or ()  # type: ignore[arg-type]
    if len(names) != count:
        raise UsageError(f"the features give {count} inputs, and inputs names {len(names)}")
    if len(set(names)) < count or not all(name.isidentifier() for name in names):
        raise UsageError(f"each input needs a name of its own, in one word; not {list(names)}")
    return names
