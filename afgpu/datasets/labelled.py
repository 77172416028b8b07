"""A recording, and what is known of it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from afgpu.errors import ReadError
from afgpu.io.formats.wfdb_annotations import Annotations, read_annotations
from afgpu.io.reader import open_recording
from afgpu.io.recording import AnyRecording, ReadOptions
from afgpu.io.spans import between

FOUR = ("normal", "af", "other", "noisy")
TWO = ("normal", "af")  # "normal" is then whatever is not AF
RATES = ("normal", "bradycardia", "tachycardia", "af")
_RHYTHM_OF = {"af": "AFIB", "flutter": "AFL", "noisy": "NOISE"}


class LabelledSpan(NamedTuple):
    """A stretch of a recording, in seconds, and its label."""

    start_s: float
    end_s: float
    label: str


@dataclass(frozen=True)
class Labelled:
    """A recording with one ``label``; or with None, if it is labelled over time.

    That is by ``spans``, in order, or failing those by its ``.atr`` file. ``split`` is the part
    that its table puts it in, if any. ``recording`` stands in for a file, for an array.
    """

    record: str
    path: Path
    patient: str
    label: str | None
    split: str = ""
    spans: tuple[LabelledSpan, ...] = ()
    recording: AnyRecording | None = field(default=None, compare=False, repr=False)

    def open(self, options: ReadOptions, beats: str | None = None) -> AnyRecording:
        return self.recording or open_recording(self.path, options, beats)

    def spans_within(self, duration_s: float) -> list[LabelledSpan]:
        if self.spans and (last := self.spans[-1].start_s) > duration_s + 1:
            raise ReadError(
                f"{self.path.name}: an episode starts at {last:g} s, but the recording lasts "
                f"{duration_s:g} s; times are in seconds from its start"
            )
        inside = (span for span in self.spans if span.start_s < duration_s)
        return [span._replace(end_s=min(span.end_s, duration_s)) for span in inside]

    def annotations(self, fs: float | None, duration_s: float) -> Annotations:
        """Return the rhythms over time. Time that no span covers is, like noise, not known."""
        if not self.spans:
            return read_annotations(self.path.with_suffix(""), "atr", fs)
        spans = self.spans_within(duration_s)
        rhythms = [(start, end, _RHYTHM_OF.get(label, "N")) for start, end, label in spans]
        unknown = between(np.array([span[:2] for span in spans]), 0, duration_s)
        rhythms += [(start, end, "NOISE") for start, end in unknown.tolist()]
        none = np.empty(0)
        no_spans = none.reshape(0, 2)
        return Annotations(fs or 0, duration_s, none, none, tuple(sorted(rhythms)), no_spans)
