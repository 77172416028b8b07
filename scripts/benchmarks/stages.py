"""Where one process spends the whole of `afgpu score`: python -m scripts.benchmarks.stages FOLDER

Each stage's function is timed, less the stages that it calls, so that they add up to the command.
The seconds are printed as JSON.
"""

import json
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, redirect_stdout, suppress
from functools import wraps
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

from scripts.arguments import parser_for

IMPORTS, REST = "imports", "the rest on the host"
IN_THE_MODULE = {
    "faults": ["dsp.faults.Faults.forward"],
    "resampling": ["dsp.resample.Resample.forward"],
    "filter, wavelets and SODS": ["models.wave_channels.WaveChannels.forward"],
    "wave network": ["models.wave_network.WaveNetwork.forward"],
    "beats and P waves from the marks": ["models.wave_model.WaveModel.prepare"],
    "beat types": ["models.wave_detector.WaveDetector.readings"],
    "findings": ["models.wave_model.WaveModel.read"],
    "pooling and rules": ["models.beatwise.BeatModel.calls"],
    "heights, swings and the rest of the module": ["batching.inference.ModelRunner.compute"],
    "decoding, events and sums": ["models.decoding.decoder.Decoder.forward"],
    "choosing leads": ["analysis.recording.better_of", "analysis.recording.doubtful_spans"],
}
ON_THE_HOST = {
    "finding and opening files": ["batching.analyser.Analyser.open", "io.discover.survey"],
    "their fingerprints": ["archive.scoring.fingerprint"],
    "reading samples": ["analysis.recording.segment_of", "analysis.blocks.segment_of"],
    "stacking batches": ["batching.scheduling._Schedule.start"],
    "results and rows": ["analysis.recording.result_of", "archive.scoring.row_of"],
    "writing the tables": ["archive.folder.ResultsFolder.finish"],
}


class Timer:
    def __init__(self) -> None:
        self.seconds, self._stack, self._since = Counter[str](), [IMPORTS], time.perf_counter()

    def switch(self, stage: str | None) -> None:
        """Enter a stage, or with None leave the last one."""
        now = time.perf_counter()
        self.seconds[self._stack[-1]] += now - self._since  # type: ignore[assignment]
        self._stack, self._since = [*self._stack, stage] if stage else self._stack[:-1], now

    def timed(self, stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def within(*values: Any, **named: Any) -> Any:
            self.switch(stage)
            try:
                return function(*values, **named)
            finally:
                self.switch(None)

        return within


def main(folder: str) -> None:
    timer = Timer()
    from afgpu.batching.process import quick_imports

    with ExitStack() as stack, tempfile.TemporaryDirectory() as out, redirect_stdout(sys.stderr):
        with quick_imports():
            for stage, names in (IN_THE_MODULE | ON_THE_HOST).items():
                for name in (f"afgpu.{one}" for one in names):
                    stack.enter_context(patch(name, timer.timed(stage, resolve_name(name))))
        timer.switch(REST)
        with suppress(SystemExit):
            resolve_name("afgpu.cli.main")(
                ["score", folder, "--out", out, "--workers", "1", "--device", "cpu"]
            )
        timer.switch(None)
    print(json.dumps(timer.seconds))


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("folder")
    main(parser.parse_args().folder)
