"""Hospital archives: the whole command, beside a loop that only reads them with the library.

python -m scripts.benchmarks.hospital
"""

import shutil
import sys
import tempfile
from pathlib import Path

from scripts import datasets
from scripts.arguments import parser_for
from scripts.benchmarks.processes import AFGPU, seconds_of
from scripts.markdown import print_table

FILES = 2000
_EACH = "import sys, pathlib, tempfile, zipfile\n{setup}\ntop = pathlib.Path(sys.argv[1])\n"
_EACH += "with tempfile.TemporaryDirectory() as folder:\n"
_EACH += "    if top.is_file(): zipfile.ZipFile(top).extractall(top := pathlib.Path(folder))\n"
_EACH += "    for path in top.iterdir(): {read}\n"
LOOPS = {
    "ge_muse.xml": _EACH.format(
        setup="from ecgdatakit import FileParser", read="FileParser().parse(path)"
    ),
    "dicom_12lead.dcm": _EACH.format(
        setup="import pydicom", read="pydicom.dcmread(path).waveform_array(0)"
    ),
}


def main() -> None:
    rows = []
    for name, loop in LOOPS.items():
        with tempfile.TemporaryDirectory() as scratch:
            (loose := Path(scratch, "loose")).mkdir()
            for number in range(FILES):
                shutil.copyfile(datasets.folder("field") / name, loose / f"{number}-{name}")
            zipped = Path(shutil.make_archive(str(loose), "zip", loose))
            for kind, path in (("loose", loose), ("zipped", zipped)):
                ours = seconds_of([*AFGPU, "score", path, "--out", Path(scratch, f"{kind}-out")])
                theirs = seconds_of([sys.executable, "-c", loop, path])
                rows.append(
                    [
                        f"{FILES:,} {Path(name).suffix}, {kind}",
                        f"{ours:.1f} s",
                        f"{theirs:.1f} s",
                        f"{theirs / ours:.2f}×",
                    ]
                )
    print_table(["Archive", "afgpu score", "The library's loop", "Speed"], rows)


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    main()
