"""RR intervals in the hrv messages of Garmin's FIT files."""

import numpy as np

from afgpu.errors import NotARecordingError
from afgpu.io.containers import File
from afgpu.io.formats.intervals import from_intervals
from afgpu.io.formats.libraries import guarded, optional
from afgpu.io.recording import Contents, ReadOptions, Start
from afgpu.io.starts import written_start


def read(file: File, options: ReadOptions) -> Contents:
    fitdecode, intervals, notes = optional("fitdecode"), list[float](), tuple[str, ...]()
    start: Start = None
    with guarded("a FIT file"), file.open("rb") as stream:
        try:
            for frame in fitdecode.FitReader(stream, check_crc=fitdecode.CrcCheck.RAISE):
                name = frame.name if frame.frame_type == fitdecode.FIT_FRAME_DATA else ""
                if name in ("event", "record") and not (start or intervals):
                    start = written_start(str(frame.get_value("timestamp", fallback="")))
                if name == "hrv":
                    times = frame.get_value("time", fallback=None)
                    intervals += filter(None, times if isinstance(times, tuple) else [times])
        except (fitdecode.FitEOFError, fitdecode.FitCRCError):
            if not intervals:
                raise
            notes = ("it is cut short, or its checksum is wrong; some beats may be missing",)
        values = np.array(intervals, float)
    if not intervals:
        raise NotARecordingError("it holds no RR intervals; the device must be set to log HRV")
    return Contents(from_intervals(file, values, 1.0), start, notes=notes)
