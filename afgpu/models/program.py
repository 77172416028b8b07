"""The pipeline as a torch.export program, for any batch size and any length."""

import math
from contextvars import copy_context

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram
from torch.fx.experimental.symbolic_shapes import GuardOnDataDependentSymNode

from afgpu.dsp.padding import EXPORTS_A_COUNT
from afgpu.models.at_rate import AtRate

_aten = torch.ops.aten
_LAYOUT_CHECKS = _aten._assert_scalar.default, _aten._assert_tensor_metadata.default


class Traceable(nn.Module):
    """What a .pt2 or ONNX file holds. With ``per_second``, it gives a second output."""

    def __init__(self, pipeline: AtRate, per_second: bool) -> None:
        super().__init__()
        self.pipeline, self.per_second = pipeline, per_second

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor | tuple[Tensor, Tensor]:
        """A graph cannot raise, so a row whose length is out of range gets NaN."""
        pipeline, model = self.pipeline, self.pipeline.model
        if not model.ignores_padding:  # a user's features can take no window that the signal sets
            return model.classify(pipeline.mended(x, None)[0].unflatten(0, x.shape[:-1]))
        kept = (
            None if lengths is None else lengths.clamp(shortest(pipeline.fs)).clamp_max(x.shape[-1])
        )
        seen = pipeline.observed(pipeline.prepare(x, kept, None), x, kept, False, False)
        pooling = model.decoder.pooling
        overall, by_second = pooling(pooling.of_recordings(seen)), pipeline.each_second(seen, x)
        if kept is not None and lengths is not None:
            overall = torch.where(kept.eq(lengths)[:, None], overall, torch.nan)
        return (overall, by_second) if self.per_second else overall


def _exported(module: Traceable, example: tuple[Tensor, ...]) -> ExportedProgram:
    sizes = {0: Dim.DYNAMIC, example[0].dim() - 1: Dim.DYNAMIC(min=shortest(module.pipeline.fs))}
    return torch.export.export(
        module.eval(),
        example,
        dynamic_shapes=(sizes, {0: Dim.DYNAMIC})[: len(example)],
        prefer_deferred_runtime_asserts_over_guards=True,
    )


def traced(whole: Traceable, example: tuple[Tensor, ...]) -> ExportedProgram:
    """Tracing asserts that each slice lies in memory as the example's did, which few lengths do.

    No value depends on that once every view may copy, so those assertions are taken out.
    ``export`` then checks the program at other lengths.
    """
    counting = copy_context()
    counting.run(EXPORTS_A_COUNT.set, True)
    try:
        program = counting.run(_exported, whole, example)
    except GuardOnDataDependentSymNode:  # some layer cannot take a width that depends on the signal
        program = _exported(whole, example)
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
