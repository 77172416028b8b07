"""Feature tables: a named set measured on the windows of a recording."""

import math
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from afgpu.analysis.blocks import Pending, in_spans
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.outputs import Outputs
from afgpu.analysis.recording import check_duration
from afgpu.analysis.segments import Segment, clock, segment_of
from afgpu.batching.analyser import Analyser
from afgpu.batching.batches import Batch
from afgpu.batching.workers import analyse_in_order
from afgpu.dsp.hrv import autonomic_reading, band_of, hrv
from afgpu.errors import ReadError, UsageError
from afgpu.io.reader import named_error, open_recording
from afgpu.io.recording import AnyRecording, Beats, Channel, ReadOptions, Recording
from afgpu.models.checkpoint import load
from afgpu.models.designs import DESIGNS
from afgpu.models.devices import Device, choose_device
from afgpu.models.durations import LONGEST_WHOLE_S, WINDOW_S
from afgpu.models.model import Model, unwrapped

_DESIGN_OF = {"sods": "sods-mu", "dwt": "dwt-anfis", "fb-teo": "fb-teo-trees"}
SETS = (*_DESIGN_OF, "hrv", "inputs", "beats")
_RR_MS = 200, 3000
FeatureRows = list[list[Any]]


@dataclass(frozen=True)
class FeatureOptions:
    """A feature set and its ``settings``. Without ``window_s``, it has its paper's windows.

    ``model`` is the one whose ``inputs`` or ``beats`` are wanted.
    """

    name: str
    settings: dict[str, str] = field(default_factory=dict)
    window_s: float | None = None
    device: Device = None
    model: str | Path | Model | None = None

    def __post_init__(self) -> None:
        if self.name not in SETS:
            raise UsageError(f"no feature set {self.name!r}; choose from {', '.join(SETS)}")
        if self.settings and self.name not in _DESIGN_OF:
            raise UsageError(f"the {self.name} set has no {' or '.join(self.settings)}")
        if self.model and self.name not in ("inputs", "beats"):
            raise UsageError(f"--model goes with the sets inputs and beats, not with {self.name}")
        if self.window_s is not None and self.name == "beats":
            raise UsageError("the beats set has a row for each beat; leave --window out")
        if self.window_s is not None and not 5 <= self.window_s < math.inf:
            raise UsageError(f"a window lasts 5 s or more, not {self.window_s:g}")

    @classmethod
    def given(
        cls,
        name: str,
        window_s: float | None,
        device: Device,
        model: Any = None,
        **settings: str | None,
    ) -> "FeatureOptions":
        chosen = {key: value for key, value in settings.items() if value is not None}
        return cls(name, chosen, window_s, device, unwrapped(model))


class _Measurer(Analyser):
    """An analyser whose batches give the model's inputs, so that the model needs no head."""

    def __init__(self, options: ScoreOptions, model: Model) -> None:
        super().__init__(options, model)
        if not self.budget.served:
            # Rounding depends on a batch's shape, and SODS magnifies it. The CPU is kept busy by
            # one segment, so there a recording's values need not depend on the other recordings.
            self.budget = self.budget._replace(batch=1)

    def decide(self, batch: Batch) -> list[Outputs]:
        return self.runner.measure(batch)

    def table(self, found: AnyRecording, window_s: float | None) -> Pending[np.ndarray]:
        """Return a row for each window: its start, its end, and the inputs."""
        if isinstance(found, Beats):
            raise ReadError("it holds beats alone, and this set needs a signal")
        features, duration = self.model.features, found.duration_s
        size = hop = window_s or (duration if duration <= LONGEST_WHOLE_S else WINDOW_S)
        if not window_s and hasattr(features, "segment_s"):
            size, hop = features.segment_s, features.hop_s
        if duration < max(size, getattr(features, "segment_s", 5.0)) - 1e-6:
            raise ReadError(f"it lasts {duration:.3g} s, which is less than one window")
        parts = [np.empty((0, 2 + len(self.model.inputs)))]
        for some in in_spans(_windowed(found.leads[0], self.model.fs, size, hop), self.budget.span):
            answers = yield [segment for _, segment in some]
            for (starts, _), (outputs, row) in zip(some, answers, strict=True):
                inputs, whole = (part[row, : len(starts)] for part in outputs.found)
                # Through text, so that a float32 is not written with the digits of a float64.
                values, own = inputs[whole].astype(str).astype(float), starts[whole]
                parts.append(np.column_stack([own.round(3), (own + size).round(3), values]))
        return np.concatenate(parts)

    def file_table(
        self, path: str, reading: ReadOptions, beats: str | None, window_s: float | None
    ) -> Pending[np.ndarray | ReadError]:
        return self.guarded(
            path, lambda: self.table(open_recording(path, reading, beats), window_s)
        )


def _windowed(
    lead: Channel, fs: float, size: float, hop: float
) -> Iterator[tuple[np.ndarray, Segment]]:
    """Pieces of about ten minutes, each with the starts of the windows that it is measured in."""
    total, scale = int((lead.duration_s - size) / hop + 1e-6) + 1, clock(lead, fs)
    count, margin = max(1, round(600 / hop)), math.ceil(10 / hop)
    for first in range(0, total, count):
        starts = np.arange(first, min(first + count, total)) * hop
        low_s, high_s = max(first - margin, 0) * hop, (first + count) * hop + size + 10
        if not any(
            a <= starts[0] * lead.fs and (starts[-1] + size) * lead.fs <= b for a, b in lead.holes
        ):
            windows = (starts[:, None] - low_s + [0, size + 1e-6]) / scale
            segment = segment_of([lead], fs, low_s / scale, high_s / scale, False)
            yield starts, replace(segment, spans=windows)


class SignalFeatures:
    """Rows of ``start_s``, ``end_s`` and the ``columns``. Windows with a gap are left out."""

    def __init__(self, options: FeatureOptions) -> None:
        if options.name in _DESIGN_OF:
            design = DESIGNS[_DESIGN_OF[options.name]]
            model = design.model(design.kind, design, design.build(options.settings))
        else:
            given = options.model or "default"
            model = deepcopy(given) if isinstance(given, Model) else load(given)
        model.to(choose_device(options.device, float64=True)).eval()
        self.analyser = _Measurer(ScoreOptions(model.name), model)
        self.columns: dict[str, type] = {spec.name: float for spec in model.inputs}
        self.window_s = options.window_s

    def rows(self, found: AnyRecording) -> FeatureRows:
        return self.analyser.finish(self.analyser.table(found, self.window_s)).tolist()

    def of_files(
        self, paths: Sequence[str], reading: ReadOptions, beats: str | None
    ) -> Iterator[FeatureRows | ReadError]:
        """Yield each file's rows or its error, in order. The files share batches."""
        measure = partial(
            _Measurer.file_table, reading=reading, beats=beats, window_s=self.window_s
        )
        for table in analyse_in_order(self.analyser, paths, measure):
            yield table if isinstance(table, ReadError) else table.tolist()


class HrvFeatures:
    """Heart rate variability of each recording or window, from the beats of analysable time."""

    def __init__(self, options: FeatureOptions) -> None:
        self.window_s = options.window_s
        self.analyser = Analyser(ScoreOptions(device=options.device))
        self.sods = SignalFeatures(FeatureOptions("sods", {}, None, options.device))
        names = hrv(torch.ones(1, 4), torch.ones(1, 4, dtype=torch.bool), 1.0)
        readings = {"autonomic": str, "omega": float, "omega_band": str}
        self.columns = dict.fromkeys(names, float) | readings

    def rows(self, found: AnyRecording) -> Iterator[list[Any]]:
        check_duration(found)
        times, omega = self._beats_and_omega(found)
        size = self.window_s or found.duration_s
        for start in np.arange(max(int(found.duration_s / size + 1e-9), 1)) * size:
            end = min(start + size, found.duration_s)
            low, high = np.searchsorted(times, [start, end + 1e-6])
            rr_ms = 1000 * np.diff(times[low:high])
            rr = torch.tensor(rr_ms)[None]
            measures = hrv(rr, (rr >= _RR_MS[0]) & (rr <= _RR_MS[1]), end - start)
            values = {name: round(float(value), 4) for name, value in measures.items()}
            own = omega[(omega[:, 0] >= start) & (omega[:, 1] <= end), 2]
            level = round(float(own.mean()), 4) if len(own) else math.nan
            reading = autonomic_reading(values["lf_hf"])
            place = round(float(start), 3), round(float(end), 3)
            yield [*place, *values.values(), reading, level, band_of(level)]

    def of_files(
        self, paths: Sequence[str], reading: ReadOptions, beats: str | None
    ) -> Iterator[FeatureRows | ReadError]:
        """Yield each file's rows or its error, in order."""
        for path in paths:
            try:
                yield list(self.rows(open_recording(path, reading, beats)))
            except (ReadError, OSError) as error:
                yield named_error(Path(path), error)

    def _beats_and_omega(self, found: AnyRecording) -> tuple[np.ndarray, np.ndarray]:
        """ω is in radians a sample at 250 Hz, which is the size of the paper's values."""
        if not isinstance(found, Recording):
            return found.times, np.empty((0, 3))
        (result,) = self.analyser.score([found])
        readable = np.searchsorted(result.unanalysable.ravel(), result.beats, "right") % 2 == 0
        omega = np.array([row[:3] for row in self.sods.rows(found)]).reshape(-1, 3)
        return result.beats[readable], omega / [1, 1, self.sods.analyser.model.fs]


def feature_set(options: FeatureOptions) -> SignalFeatures | HrvFeatures:
    """Return what measures the named set on windows."""
    if options.name == "beats":
        raise UsageError("the beats set has no windows to compare; use --set inputs")
    return HrvFeatures(options) if options.name == "hrv" else SignalFeatures(options)
