"""A CUDA device for machines that have none. It computes on the CPU, and keeps CUDA's rules.

A tensor is on it if its storage is marked. It refuses an operation on tensors of both devices,
NumPy's view of a tensor, and any use in a forked process, which aborts if it frees pinned memory.
It says nothing about speed, rounding, missing kernels, or what TorchScript does.
"""

import os
import threading
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from types import SimpleNamespace

import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from afgpu.api import given_models
from afgpu.models import devices

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
# These take a second tensor from any device, and their result is where the first is.
_LIKE_THE_FIRST = "copy_ expand_as view_as reshape_as _has_compatible_shallow_copy_type".split()
_INDEXING = "__getitem__", "__setitem__"


def _is_on_gpu(x):
    return getattr(x.untyped_storage(), "on_gpu", False)


def _tensors(values):
    return [one for one in tree_leaves(values) if isinstance(one, Tensor)]


class _Pinned:
    def __init__(self):
        self.owner = os.getpid()

    def __del__(self):
        if os.getpid() != self.owner:
            os._exit(134)


class SimulatedGPU(TorchFunctionMode):
    """``generator`` draws its random numbers."""

    def __init__(self):
        super().__init__()
        self.owner, self.generator = os.getpid(), torch.Generator()

    def __torch_function__(self, function, _, values=(), named=None):
        name, named = getattr(function, "__name__", ""), dict(named or {})
        if name == "__get__":
            return self._attribute(function, values[0])
        if name in ("to", "cuda", "cpu", "type_as"):
            return self._moved(name, values, named)
        if name in ("__set__", "_parse_to", "device", "backward"):
            return function(*values, **named)
        given = _tensors([values, named])
        on_gpu = self._result_on_gpu(name, given, named.get("device"))
        if named.get("device") is not None:
            named["device"] = CPU if on_gpu else named["device"]
        pinned = named.pop("pin_memory", False)
        with self._drawing() if on_gpu and name.startswith("rand") else nullcontext():
            made = function(*values, **named)
        if name in ("tensor", "as_tensor") and given and _is_on_gpu(made) != on_gpu:
            made = made.clone()
        if pinned:
            made.untyped_storage().pinned = _Pinned()
        hosts = [one.untyped_storage() for one in given if not _is_on_gpu(one)]
        for one in _tensors(made) if on_gpu else ():
            if not any(one.untyped_storage() is host for host in hosts):
                self._mark(one)
        return made

    def _result_on_gpu(self, name, given, device):
        if device is not None:
            return torch.device(device).type == "cuda"
        if not any(map(_is_on_gpu, given)):
            return False
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        first = _is_on_gpu(given[0])
        if name in _LIKE_THE_FIRST or (first and name in _INDEXING):
            return first
        if name in _INDEXING and not any(one.dim() for one in given[1:] if _is_on_gpu(one)):
            return False
        written = name.endswith("_") and not name.endswith("__") and not first
        scalars_mix = name not in ("cat", "stack") and not written
        if any(one.dim() or not scalars_mix for one in given if not _is_on_gpu(one)):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")
        return True

    def _attribute(self, getter, x):
        answers = {"device": CUDA, "is_cuda": True, "is_cpu": False}
        if not _is_on_gpu(x):
            return getter(x)
        found = answers[name] if (name := getter.__self__.__name__) in answers else getter(x)
        return self._mark(found) if isinstance(found, Tensor) else found

    def _moved(self, name, values, named):
        x, rest = values[0], values[1:]
        copy = named.pop("copy", False)
        if name in ("cuda", "cpu"):
            device, dtype = torch.device(name), None
        elif rest and isinstance(rest[0], Tensor):
            device, dtype = CUDA if _is_on_gpu(rest[0]) else CPU, rest[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*rest, **named)
        on_gpu = _is_on_gpu(x) if device is None else device.type == "cuda"
        made = x.to(dtype or x.dtype, copy=copy or on_gpu != _is_on_gpu(x))
        return self._mark(made) if on_gpu else made

    def _mark(self, x):
        if os.getpid() != self.owner:
            raise RuntimeError("Cannot re-initialize CUDA in forked subprocess")
        x.untyped_storage().on_gpu = True
        return x

    @contextmanager
    def _drawing(self):
        with torch.random.fork_rng([]):
            torch.set_rng_state(self.generator.get_state())
            yield
            self.generator.set_state(torch.get_rng_state())

    def stand_ins(self):
        """For the functions of ``torch.cuda`` that afgpu, Lightning and torch's optimisers call."""
        ignored = "set_device synchronize empty_cache current_stream default_stream _lazy_init"
        return dict.fromkeys(ignored.split(), lambda *_: None) | {
            "is_available": lambda: True,
            "is_current_stream_capturing": lambda: False,
            "device_count": lambda: 1,
            "current_device": lambda: 0,
            "get_device_name": lambda *_: "simulated",
            "get_device_capability": lambda *_: (7, 5),
            "Stream": lambda *_: SimpleNamespace(wait_stream=lambda _: None),
            "stream": nullcontext,
            "device": nullcontext,
            "manual_seed": self.generator.manual_seed,
            "manual_seed_all": self.generator.manual_seed,
            "get_rng_state": lambda *_: self.generator.get_state(),
            "set_rng_state": lambda state, *_: self.generator.set_state(state),
        }


@contextmanager
def simulated_gpu():
    """In this thread, and in those that start meanwhile."""
    import torch._dynamo  # on import it lists the functions of torch.cuda, so before the stand-ins

    gpu, run = SimulatedGPU(), threading.Thread.run

    def run_with_gpu(thread):
        with gpu:
            run(thread)

    with pytest.MonkeyPatch.context() as patch, gpu:
        for name, stand_in in gpu.stand_ins().items():
            patch.setattr(torch.cuda, name, stand_in)
        patch.setattr(torch.accelerator, "is_available", lambda: False)  # loaders pin nothing
        patch.setattr(torch._C, "_cuda_clearCublasWorkspaces", lambda: None, raising=False)
        patch.setattr(threading.Thread, "run", run_with_gpu)
        # What afgpu remembers of the device must not outlast it.
        patch.setattr(devices, "_working", set())
        patch.setattr(given_models, "_shipped", lru_cache(8)(given_models.load))
        yield gpu
