"""A traced program as an ONNX file, and that file as a function."""

import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.export import ExportedProgram

from afgpu.errors import UsageError

try:
    import onnxruntime
    from onnx import ModelProto, TensorProto, helper
    from onnxscript import opset18
except ImportError as error:
    raise UsageError("ONNX export needs an extra: pip install 'afgpu[onnx]'") from error

op: Any = opset18
INPUT, LENGTHS, OUTPUTS = "signal", "lengths", ("probabilities", "second_probabilities")
_END = 2**62


def _kthvalue(x: Any, k: int, dim: int = -1, keepdim: bool = False) -> tuple[Any, Any]:
    lowest = op.TopK(x, op.Constant(value_ints=[k]), axis=dim, largest=0)
    last = op.Constant(value_ints=[k - 1]) if keepdim else op.Constant(value_int=k - 1)
    return op.Gather(lowest[0], last, axis=dim), op.Gather(lowest[1], last, axis=dim)


def _median(x: Any, dim: int, keepdim: bool = False) -> tuple[Any, Any]:
    return _kthvalue(x, (int(x.shape[dim]) + 1) // 2, dim, keepdim)


def _searchsorted(ascending: Any, values: Any, *, right: bool = False, **_: Any) -> Any:
    """Sort both together, and count the ``ascending`` before each value. Ties keep their order."""
    one, none = (helper.make_tensor("", TensorProto.INT64, [1], [n]) for n in (1, 0))
    counts = (
        op.ConstantOfShape(op.Shape(ascending), value=one),
        op.ConstantOfShape(op.Shape(values), value=none),
    )
    turn = 1 if right else -1
    both, counted = (op.Concat(*pair[::turn], axis=-1) for pair in ((ascending, values), counts))
    order = op.TopK(both, op.Shape(both, start=-1), axis=-1, largest=0)[1]
    before = op.CumSum(op.GatherElements(counted, order, axis=-1), op.Constant(value_int=-1))
    places = op.ScatterElements(before, order, before, axis=-1)
    if right:
        return op.Slice(places, op.Shape(ascending, start=-1), _ints(_END), _ints(-1))
    return op.Slice(places, _ints(0), op.Shape(values, start=-1), _ints(-1))


def _ints(*values: int) -> Any:
    return op.Constant(value_ints=list(values))


def _select(x: Any, dim: int, index: int) -> Any:
    stop = _END if index == -1 else index + 1
    return op.Squeeze(op.Slice(x, _ints(index), _ints(stop), _ints(dim)), _ints(dim))


def _unfold(x: Any, dimension: int, size: int, step: int) -> Any:
    """Blocks of ``step`` values, each beside the next few."""
    rank, spanned = len(x.shape), -(-size // step)
    order = [axis for axis in range(rank) if axis != dimension % rank] + [dimension % rank]
    x = op.Transpose(x, perm=order)
    count = op.Add(op.Div(op.Sub(op.Shape(x, start=-1), _ints(size)), _ints(step)), _ints(1))
    blocks = op.Add(count, _ints(spanned - 1))
    more = op.Sub(op.Mul(blocks, _ints(step)), op.Shape(x, start=-1))
    whole = op.Pad(x, op.Concat(_ints(0), more, axis=0), None, _ints(-1))
    framed = op.Reshape(whole, op.Concat(op.Shape(x, end=-1), blocks, _ints(step), axis=0))
    shifted = (
        op.Slice(framed, _ints(at), op.Add(count, _ints(at)), _ints(-2)) for at in range(spanned)
    )
    windows = op.Slice(op.Concat(*shifted, axis=-1), _ints(0), _ints(size), _ints(-1))
    return op.Transpose(windows, perm=[*map(order.index, range(rank)), rank])


def _lerp(start: Any, end: Any, weight: Any) -> Any:
    return op.Add(start, op.Mul(op.Sub(end, start), weight))


# ONNX lacks the first three. torch writes the next two as a Gather, which copies value by value.
_TRANSLATIONS: dict[Any, Any] = {
    torch.ops.aten.kthvalue.default: _kthvalue,
    torch.ops.aten.median.dim: _median,
    torch.ops.aten.searchsorted.Tensor: _searchsorted,
    torch.ops.aten.select.int: _select,
    torch.ops.aten.unfold.default: _unfold,
    torch.ops.aten.lerp.Tensor: _lerp,
}


def _refuse_short_signals(model: ModelProto, shortest: int) -> None:
    """ONNX cannot raise. But a Gather out of range fails, and the error gives the node's name."""
    last = helper.make_tensor("last_needed", TensorProto.INT64, [1], [shortest - 1])
    model.graph.initializer.append(last)
    for node in model.graph.node:
        node.input[:] = ["checked" if name == INPUT else name for name in node.input]
    cause = "the signal is shorter than 5 s"
    checks = [
        helper.make_node("Gather", [INPUT, last.name], ["probe"], cause, axis=-1),
        helper.make_node("Less", ["probe", "probe"], ["never"]),
        helper.make_node("Where", ["never", "probe", INPUT], ["checked"]),
    ]
    nodes = [*checks, *model.graph.node]
    del model.graph.node[:]
    model.graph.node.extend(nodes)


def to_onnx(program: ExportedProgram, shortest: int, about: dict[str, str]) -> bytes:
    """Return a traced program as an ONNX file that takes ``shortest`` samples or more."""
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    converted = torch.onnx.export(
        program,
        input_names=[INPUT, LENGTHS][: len(program.graph_signature.user_inputs)],
        output_names=OUTPUTS[: len(program.graph_signature.user_outputs)],
        opset_version=18,
        custom_translation_table=_TRANSLATIONS,
        dynamo=True,
        optimize=False,  # it takes minutes, and onnxruntime does the same on loading
        verbose=False,
    )
    assert converted is not None
    model = converted.model_proto
    graph = model.graph
    del graph.value_info[:]
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del part.metadata_props[:]  # they hold the paths of this machine
    for part in (*graph.input, *graph.output):
        part.type.tensor_type.shape.dim[0].dim_param = "batch"
    graph.input[0].type.tensor_type.shape.dim[-1].dim_param = "samples"
    _refuse_short_signals(model, shortest)
    helper.set_model_props(model, about)
    return model.SerializeToString()


def loaded(file: bytes) -> Callable[..., Any]:
    """Return a function that runs an ONNX file on tensors."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    session = onnxruntime.InferenceSession(file, options, ["CPUExecutionProvider"])

    def run(*given: Tensor) -> Any:
        feeds = {name: one.numpy() for name, one in zip((INPUT, LENGTHS), given, strict=False)}
        first, *rest = map(torch.from_numpy, session.run(None, feeds))
        return (first, *rest) if rest else first

    return run
