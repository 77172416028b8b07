"""The pipeline as a torch.export program, for any batch size and any length."""

import math
from contextvars import copy_context

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram
from torch.fx.experimental.symbolic_shapes import GuardOnDataDependentSymNode

from afgpu.dsp.padding import EXPORTS_A_COUNT, row_lengths
from afgpu.models.model import AtRate

_CELLS = 240  # of the beat detector's, which hold whole frames of every other layer
_aten = torch.ops.aten
_LAYOUT_CHECKS = _aten._assert_scalar.default, _aten._assert_tensor_metadata.default


class _InWholeFrames(nn.Module):
    """Pads to whole frames of every layer, which keeps each size a plain multiple of one number.

    Sizes that are roundings of roundings take minutes to write and to read back.
    """

    def __init__(self, pipeline: AtRate) -> None:
        super().__init__()
        self.pipeline, self.frame = pipeline, _CELLS * pipeline.model.detector.cell

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """A graph cannot raise, so a row whose length is out of range gets NaN."""
        if not self.pipeline.model.ignores_padding:
            return self.pipeline.probabilities(x, None)
        least = shortest(self.pipeline.fs)
        kept = None if lengths is None else lengths.clamp(least).clamp_max(x.shape[-1])
        y = self.pipeline.resampled(x, kept)
        padded = (y.shape[-1] + self.frame - 1) // self.frame * self.frame
        last = y.shape[-1] - 1
        whole = y.index_select(-1, torch.arange(padded, device=y.device).clamp_max(last))
        if kept is None or lengths is None:
            return self.pipeline.model(whole, row_lengths(y, None))
        chances = self.pipeline.model(whole, self.pipeline.resample.output_lengths(kept))
        return torch.where(kept.eq(lengths)[:, None], chances, torch.nan)


def _exported(pipeline: AtRate, example: tuple[Tensor, ...]) -> ExportedProgram:
    sizes = {0: Dim.DYNAMIC, example[0].dim() - 1: Dim.DYNAMIC(min=shortest(pipeline.fs))}
    return torch.export.export(
        _InWholeFrames(pipeline).eval(),
        example,
        dynamic_shapes=(sizes, {0: Dim.DYNAMIC})[: len(example)],
        prefer_deferred_runtime_asserts_over_guards=True,
    )


def traced(pipeline: AtRate, example: tuple[Tensor, ...]) -> ExportedProgram:
    """Tracing asserts that each slice lies in memory as the example's did, which few lengths do.

    No value depends on that once every view may copy, so those assertions are taken out.
    ``export`` then checks the program at other lengths.
    """
    counting = copy_context()
    counting.run(EXPORTS_A_COUNT.set, True)
    try:
        program = counting.run(_exported, pipeline, example)
    except GuardOnDataDependentSymNode:  # some layer cannot take a width that depends on the signal
        program = _exported(pipeline, example)
    for module in program.graph_module.modules():
        for node in list(module.graph.nodes):
            node.meta.pop("stack_trace", None)  # it holds the paths of this machine
            if node.target in _LAYOUT_CHECKS:
                module.graph.erase_node(node)
            elif node.target == _aten.view.default:
                node.target = _aten.reshape.default
        module.graph.eliminate_dead_code()
        module.recompile()
    _require_float32(program)
    return program


def _require_float32(program: ExportedProgram) -> None:
    """Another type would fail deep inside, or be misread. The shape is checked by torch."""
    name = program.graph_signature.user_inputs[0]
    signal = next(node for node in program.graph.nodes if node.name == name)
    with program.graph.inserting_after(signal):
        check = program.graph.call_function(_LAYOUT_CHECKS[1], (signal,), {"dtype": torch.float32})
    check.meta["val"] = None
    program.graph_module.recompile()


def shortest(fs: float) -> int:
    """The samples in 5 s."""
    return math.ceil(5 * fs - 1e-6)
