"""Keeping a GPU from rounding a matrix product's factors to TF32's ten bits."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import torch


def _switch_off() -> Callable[[], object]:
    """Return the call that undoes it.

    torch has three ways to ask for TF32, and raises if they disagree, so the user's way is used.
    """
    matmul = torch.backends.cuda.matmul
    if matmul.fp32_precision != "tf32":
        return lambda: None
    undo, way, off = partial(setattr, matmul, "fp32_precision", "tf32"), "fp32_precision", "ieee"
    with suppress(RuntimeError):
        if matmul.allow_tf32:
            undo, way, off = partial(setattr, matmul, "allow_tf32", True), "allow_tf32", False  # type: ignore[assignment]
            if torch.get_float32_matmul_precision() == "medium":
                undo = partial(torch.set_float32_matmul_precision, "medium")
    setattr(matmul, way, off)
    return undo


class _WithoutTF32:
    """The switch is one for all threads, so the last to leave puts back the user's setting."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._undo: Callable[[], object] = lambda: None

    def __enter__(self) -> None:
        with self._lock:
            self._undo = self._undo if self._inside else _switch_off()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._undo()


without_tf32 = _WithoutTF32()
