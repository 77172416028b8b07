"""The figures of docs/accuracy.md: python -m scripts.accuracy.figures [PART...]"""

from scripts.accuracy.events import detector, flutter, pauses, ventricular
from scripts.accuracy.holter import beats, episodes, holter, packets, shifts, svdb
from scripts.accuracy.intervals import healthy, rr
from scripts.accuracy.robustness import bfloat16, noise, robustness
from scripts.accuracy.strips import agreement, chapman, cinc, cudb, ptbxl
from scripts.accuracy.waves import blocked, p_waves, rdb
from scripts.arguments import parser_for, run_parts

if __name__ == "__main__":
    strips = [cinc, agreement, chapman, ptbxl, rdb, p_waves, cudb]
    long = [holter, episodes, beats, blocked, svdb, packets, shifts, rr, healthy]
    run_parts(
        [*strips, *long, detector, pauses, ventricular, flutter, robustness, noise, bfloat16],
        parser_for(__doc__),
    )
