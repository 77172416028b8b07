"""What labels say about each moment of a recording, as bits of everything that it may still be."""

from enum import IntFlag

import numpy as np
import torch
from torch import Tensor

from afgpu.datasets.labelled import FOUR
from afgpu.io.formats.wfdb_annotations import Annotations
from afgpu.io.spans import inside


class Mark(IntFlag):
    """A label that leaves a question open sets the bits of all its answers, or of none."""

    NORMAL, AF, OTHER, NOISY = 1, 2, 4, 8
    FLUTTER = 16
    N, S, V = 32, 64, 128  # the type of the nearest beat
    P, NO_P = 256, 512  # whether a P wave comes just before that beat
    PLACED = 1024  # every beat hereabouts is listed, so that any other is false
    VENTRICULAR = 2048  # in sustained tachycardia, flutter or fibrillation of the ventricles
    MAYBE_VENTRICULAR = 4096
    BASELINE, P_WAVE, QRS, T_WAVE = 8192, 16384, 32768, 65536  # the wave at this very moment

    NOT_AF = NORMAL | OTHER
    ANY_RHYTHM = NORMAL | AF | OTHER
    ANY_CLASS = ANY_RHYTHM | NOISY
    ANY_TYPE = N | S | V
    ANY_P = P | NO_P
    ANY_WAVE = BASELINE | P_WAVE | QRS | T_WAVE


CLASS_BITS = Mark.NORMAL, Mark.AF, Mark.OTHER, Mark.NOISY
TYPE_BITS = Mark.N, Mark.S, Mark.V
WAVE_BITS = Mark.BASELINE, Mark.P_WAVE, Mark.QRS, Mark.T_WAVE

# A recording's label: its classes, and the marks of its moments. Any one moment may be in noise.
_NOT_AF = Mark.NOT_AF | Mark.NOISY | Mark.ANY_TYPE | Mark.P
_FLUTTER = Mark.FLUTTER | Mark.AF | Mark.OTHER  # to a model without the class, it may be either
ANYTHING = Mark.ANY_CLASS | Mark.ANY_TYPE | Mark.ANY_P
OF_LABEL = {
    "normal": (Mark.NORMAL, Mark.NORMAL | Mark.NOISY | Mark.N | Mark.P),
    "af": (Mark.AF, Mark.AF | Mark.NOISY | Mark.N | Mark.V | Mark.NO_P),
    "other": (Mark.OTHER, _NOT_AF),
    "noisy": (Mark.NOISY, ANYTHING),
    "flutter": (_FLUTTER, _FLUTTER | Mark.NOISY | Mark.N | Mark.V | Mark.NO_P),
    **dict.fromkeys(("not_af", "bradycardia", "tachycardia"), (Mark.NOT_AF, _NOT_AF)),
}
IN_VENTRICULAR_RHYTHM = Mark.VENTRICULAR | Mark.OTHER | Mark.NOISY | Mark.V | Mark.ANY_P
_OF_TYPE = {"N": Mark.N, "S": Mark.S, "V": Mark.V, "F": Mark.N | Mark.V, "Q": Mark.N}
_P_IN_DOUBT = "AFL", "P", "NOD", "J", "IVR", "SVTA", "VT", "VFL"
_OWN_CLASSES = 17  # the first bit of those
_NEAR_S_BEATS, _STEADY_STEP = 6, 0.04


def has(marks: Tensor, bits: Mark) -> Tensor:
    """Whether any of the bits is set."""
    return marks & int(bits) > 0


def allowed(marks: Tensor, bits: tuple[Mark, ...]) -> Tensor:
    """Return ``(..., len(bits))``, which is 1 where the marks leave that answer open."""
    return torch.stack([has(marks, bit) for bit in bits], -1).float()


def marks_of_label(label: str, classes: tuple[str, ...]) -> tuple[int, int]:
    """The bits of a recording with this label, and of its moments.

    A class of the user's own has a bit of its own. To the networks, it may be anything.
    """
    whole, moment = OF_LABEL.get(label, (Mark.ANY_RHYTHM, ANYTHING))
    is_own = label in set(classes) - {*FOUR, "flutter"}
    own = 1 << (_OWN_CLASSES + classes.index(label)) if is_own else 0
    return int(whole) | own, int(moment) | own


def class_targets(marks: Tensor, classes: tuple[str, ...]) -> Tensor:
    """Return ``(..., classes)``, which is 1 for each class that the marks leave open."""
    bits, own = dict(zip(FOUR, CLASS_BITS, strict=True)), marks >> _OWN_CLASSES
    if "flutter" in classes:
        own = own | has(marks, Mark.FLUTTER).long() << classes.index("flutter")
    if "other" not in classes:
        bits["normal"] |= Mark.OTHER
    columns = []
    for at, name in enumerate(classes):
        if name in bits:
            columns.append(has(marks, bits[name]) & ((own == 0) | (name == "noisy")))
        else:
            columns.append((own & (1 << at) > 0) & has(marks, Mark.ANY_RHYTHM))
    open_classes = torch.stack(columns, -1)
    if not {"normal", "other"} & set(classes):  # then what is not AF may be any of the user's own
        rest = torch.tensor([name not in bits for name in classes], device=marks.device)
        open_classes |= ((own == 0) & has(marks, Mark.NOT_AF))[..., None] & rest
    return open_classes.float()


def truth(marks: Tensor, yes: Mark, no: Mark) -> Tensor:
    """1 or 0 where the marks settle a question, and NaN where they do not."""
    may, may_not = has(marks, yes), has(marks, no)
    return torch.where(may ^ may_not, may.float(), torch.nan)


def unmarked_af(notes: Annotations) -> np.ndarray:
    """Return which beats may be unmarked AF: the irregular ones that are far from any S."""
    near = np.ones(2 * _NEAR_S_BEATS + 1)
    steps = np.abs(np.diff(np.log(np.diff(notes.beats)), prepend=[0, 0]))
    restless = np.convolve(steps > _STEADY_STEP, near, "same") > _NEAR_S_BEATS
    return restless & (np.convolve(notes.beat_types == "S", near, "same") == 0)


def annotated_marks(notes: Annotations) -> np.ndarray:
    """Return the marks of each beat of an audited record."""
    af = inside(notes.beats, notes.spans("AFIB", "AF"))
    types = sum(int(bits) * (notes.beat_types == name) for name, bits in _OF_TYPE.items())
    types = np.where(af & (notes.beat_types == "S"), Mark.N, types)
    rhythm = np.where(af, Mark.AF | Mark.NO_P, Mark.NOT_AF | Mark.P)
    p_in_doubt = inside(notes.beats, notes.spans(*_P_IN_DOUBT)) | (types & (Mark.S | Mark.V) > 0)
    rhythm |= int(Mark.ANY_P) * ((p_in_doubt | (notes.beat_types == "Q")) & ~af)
    # The atria may fibrillate on behind a paced or a ventricular rhythm, which is marked instead.
    hidden = notes.spans("AFL", "NOISE", *(("P", "VT", "B", "T") if af.any() else ()))
    rhythm |= int(Mark.AF | Mark.ANY_P) * inside(notes.beats, hidden)
    rhythm |= int(Mark.FLUTTER) * inside(notes.beats, notes.spans("AFL"))
    rhythm |= int(Mark.MAYBE_VENTRICULAR) * inside(notes.beats, notes.ventricular)
    return rhythm | types | Mark.PLACED
