"""A GPU's quicker ways through a batch: bfloat16 in the network, and CUDA graphs.

Each is checked against the plain way on the first batch that takes it, and is given up if it fails
or differs. A run of few batches takes neither.
"""

import threading
import warnings
from collections import Counter
from collections.abc import Callable, Hashable
from contextvars import copy_context
from functools import partial
from typing import Any

import torch
from torch import Tensor

from afgpu.batching.transfer import is_out_of_memory
from afgpu.dsp.padding import CHOOSES_WIDTH
from afgpu.dsp.ticks import in_ticks, occurs
from afgpu.dsp.windows import chosen_steps
from afgpu.errors import first_line
from afgpu.models.observation import nearest

TensorFunction = Callable[[list[Tensor]], Any]
LEAST_SAMPLES = 2_000_000  # of a batch that is worth the checks
_MOST_GRAPHS, _SIGHTINGS = 6, 3  # a layout is recorded when it has come so often
_LEAST_ALIKE, _SAME_BEAT_S, _SAME_PROBABILITY = 0.995, 0.02, 0.05
_recording = threading.Lock()  # no thread may wait for the whole device while another records


def share_alike(found: Any, expected: Any) -> float:
    """Return the share of beats that two ways both find, and give about the same probabilities."""
    ours, theirs = found.beats, expected.beats
    slots = nearest(theirs.times, ours.times)
    in_time = (ours.times.gather(1, slots) - theirs.times).abs() <= in_ticks(_SAME_BEAT_S)
    change = (chosen_steps(ours.probabilities, slots) - theirs.probabilities).abs().amax(-1)
    alike = int((in_time & (change <= _SAME_PROBABILITY) & occurs(theirs.times)).sum())
    most = max(int(occurs(one.times).sum()) for one in (ours, theirs))
    return alike / most if most else 1.0


def in_bfloat16(compute: TensorFunction, parts: list[Tensor]) -> Any:
    """Filters, pooling and the rules are exempt from autocast. A graph cannot hold its cache."""
    with torch.autocast(parts[0].device.type, torch.bfloat16, cache_enabled=False):
        return compute(parts)


def record(work: Callable[[], Any]) -> tuple[Callable[[], None], Any]:
    """Return what replays the kernels of some work, and the tensors that those write."""
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.current_stream()
    with _recording, torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
        outputs = work()
    return graph.replay, outputs


class Graph:
    """The kernels of one layout of batch.

    A graph cannot read a count back, so it has fixed slots for the suspect seconds, the gaps and
    the beats: half as many again as the batch that it was recorded on.
    """

    def __init__(self, compute: TensorFunction, parts: list[Tensor]) -> None:
        self.inputs, self.widths = [part.clone() for part in parts], list[int]()
        self._with_widths(compute, self._measured)
        self.replay, (self.outputs, self.overflows) = record(partial(self._fixed, compute))

    def _with_widths(self, compute: TensorFunction, choose: Callable[[Tensor], int]) -> Any:
        context = copy_context()
        context.run(CHOOSES_WIDTH.set, choose)
        return context.run(compute, self.inputs)

    def _measured(self, keep: Tensor) -> int:
        self.widths.append(min(int(keep.sum(-1).max()) * 3 // 2 + 32, keep.shape[-1]))
        return self.widths[-1]

    def _fixed(self, compute: TensorFunction) -> tuple[Any, Tensor]:
        overflows = list[Tensor]()

        def choose(keep: Tensor) -> int:
            width = self.widths[len(overflows)]
            overflows.append(keep.sum(-1).max() > width)
            return width

        return self._with_widths(compute, choose), torch.stack(overflows).any()

    def __call__(self, parts: list[Tensor]) -> Any:
        """Return the outputs, which the next call overwrites; or None if the slots were too few."""
        for fixed, part in zip(self.inputs, parts, strict=True):
            fixed.copy_(part)
        self.replay()
        return None if bool(self.overflows) else self.outputs


class Shortcuts:
    """Chooses each batch's way. If told, it ``lowers`` the precision and ``captures`` graphs."""

    def __init__(self, lowers: bool, captures: bool) -> None:
        self.lowers: bool | None = None if lowers else False  # None until it has been tried
        self.captures = captures
        self.graphs = dict[Hashable, Graph]()
        self._seen = Counter[Hashable]()

    def run(self, compute: TensorFunction, parts: list[Tensor], layout: Hashable) -> Any:
        """Run a batch the quickest way.

        ``layout`` holds the stream, so no two threads share a graph.
        """
        if parts[0].numel() < LEAST_SAMPLES:
            return compute(parts)
        if self.lowers is None:
            expected, lowered = compute(parts), partial(in_bfloat16, compute, parts)
            self.lowers = _has_bfloat16() and _agrees("bfloat16", lowered, expected)
            return expected
        compute = partial(in_bfloat16, compute) if self.lowers else compute
        if (graph := self.graphs.get(layout)) and (found := graph(parts)) is not None:
            return found
        expected = compute(parts)
        self._seen[layout] += 1
        has_room = layout in self.graphs or len(self.graphs) < _MOST_GRAPHS
        if self.captures and has_room and self._seen[layout] % _SIGHTINGS == 0:
            self.graphs.pop(layout, None)  # it was too small, again and again
            self.captures = _agrees(
                "CUDA graphs", partial(self._recorded, compute, parts, layout), expected
            )
            self.graphs = self.graphs if self.captures else {}
        return expected

    def _recorded(self, compute: TensorFunction, parts: list[Tensor], layout: Hashable) -> Any:
        self.graphs[layout] = graph = Graph(compute, parts)
        return graph(parts)

    def forget_graphs(self) -> None:
        """Free their memory, and record no more."""
        self.captures, self.graphs = False, {}


def _has_bfloat16() -> bool:
    return torch.cuda.get_device_capability()[0] >= 8


def _agrees(name: str, quick: Callable[[], Any], expected: Any) -> bool:
    try:
        found = quick()
        share = share_alike(found, expected) if found is not None else 0.0
        cause = (
            "" if share >= _LEAST_ALIKE else f"only {share:.1%} of the beats got the same answer"
        )
    except (RuntimeError, TypeError) as error:
        cause = "memory is short" if is_out_of_memory(error) else first_line(error)
    if cause:
        warnings.warn(f"the GPU goes on without {name}: {cause}", stacklevel=2)
    return not cause
