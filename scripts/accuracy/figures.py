"""The figures of docs/accuracy.md: python -m scripts.accuracy.figures [PART...]"""

import sys

from scripts.accuracy.events import detector, flutter, pauses, ventricular
from scripts.accuracy.holter import beats, holter, packets, svdb
from scripts.accuracy.intervals import healthy, rr
from scripts.accuracy.robustness import noise, robustness
from scripts.accuracy.strips import agreement, chapman, cinc, cudb, ptbxl
from scripts.markdown import run_parts

if __name__ == "__main__":
    strips = [cinc, agreement, chapman, ptbxl, cudb]
    long = [holter, beats, svdb, packets, rr, healthy]
    run_parts(
        [*strips, *long, detector, pauses, ventricular, flutter, robustness, noise], sys.argv[1:]
    )
