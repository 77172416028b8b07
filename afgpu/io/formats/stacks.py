"""Arrays that hold many exams, such as ``(exams, samples, leads)``."""

from typing import Any

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.recording import check_unpacked_size

MOST_LEADS, _MOST_EXAMS = 32, 10_000_000


def exam_count(shape: tuple[int, ...]) -> int:
    """Zero for the shape of one recording."""
    if len(shape) != 3 or max(shape[1:]) <= MOST_LEADS:
        return 0
    if shape[0] > _MOST_EXAMS:
        raise ReadError(f"it claims {shape[0]:,} exams, past the limit of {_MOST_EXAMS:,}")
    return shape[0]


def exam(stack: Any, number: str | int) -> np.ndarray:
    if not (str(number).isdecimal() and int(number) < len(stack)):
        raise ReadError(f"it holds no exam {number}")
    check_unpacked_size(8 * int(np.prod(stack.shape[1:], dtype=float)))
    return np.array(stack[int(number)])
