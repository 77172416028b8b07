"""What a peer's user would run: python -m scripts.benchmarks.peer neurokit2|sleepecg FOLDER JOBS"""

import argparse
import warnings
from importlib import import_module
from multiprocessing import Pool
from pathlib import Path

import wfdb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("peer", choices=["neurokit2", "sleepecg"])
parser.add_argument("folder", type=Path)
parser.add_argument("jobs", type=int)
options = parser.parse_args()
peer = import_module(options.peer)


def count_beats(header: Path) -> int:
    signal, fields = wfdb.rdsamp(str(header.with_suffix("")), channels=[0])
    x, fs = signal[:, 0], fields["fs"]
    if peer.__name__ == "sleepecg":
        return len(peer.detect_heartbeats(x, fs))
    return len(peer.ecg_peaks(peer.ecg_clean(x, fs), fs)[1]["ECG_R_Peaks"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    headers, jobs = sorted(options.folder.rglob("*.hea")), options.jobs
    if jobs == 1:
        print(sum(map(count_beats, headers)))
    else:
        with Pool(jobs) as pool:
            print(sum(pool.map(count_beats, headers)))
