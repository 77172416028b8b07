"""A writer for each format, none of which uses afgpu: ``(path, millivolts, fs)``."""

import base64
import gzip
import json
import struct
import zipfile

import edfio
import eeglabio.raw
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pybv
import pydicom
import scipy.io
import soundfile

NAME = "Maria Muster"


def edf(path, x, fs):
    signal, file = (
        (edfio.BdfSignal, edfio.Bdf) if path.suffix == ".bdf" else (edfio.EdfSignal, edfio.Edf)
    )
    heart = signal(1000.0 * x, fs, label="EKG", physical_dimension="uV", physical_range=(-5e3, 5e3))
    oxygen = signal(np.arange(len(x) / fs), 1, label="SpO2", physical_dimension="%")
    patient = edfio.Patient(name=NAME.replace(" ", "_"))
    file([oxygen, heart], patient=patient, annotations=[]).write(path)


def ishne(path, x, fs):
    head = bytearray(b"ISHNE1.0".ljust(522, b"\0"))
    struct.pack_into("<4i", head, 10, 0, len(x), 522, 522)
    head[28:40] = NAME.encode()
    struct.pack_into("<3h", head, 156, 2, 15, 6)  # V5 and II
    struct.pack_into("<2h", head, 206, 1000, 500)
    struct.pack_into("<h", head, 272, fs)
    path.write_bytes(head + np.stack([0 * x, 2000 * x], 1).round().astype("<i2").tobytes())


def workbook(path, x, fs):
    book = openpyxl.Workbook()
    book.active.append(["Name", NAME])
    sheet = book.create_sheet()
    for row in [["Ward 3"], [], [None, "Time (ms)", "Lead II (mV)"]]:
        sheet.append(row)
    for at, value in enumerate(x.tolist()):
        sheet.append([None, 1000 * at / fs, round(value, 4)])
    book.save(path)


def matlab_73(path, x, fs):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["ecg"], file["fs"] = x[None], [[float(fs)]]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def microvolts(x):
    return (1000 * x).round().astype("<i2")


def muse(path, x, fs):
    def waveform(kind, values):
        leads = "".join(
            f"<LeadData><LeadSampleCountTotal>{len(values)}</LeadSampleCountTotal><LeadID>{name}</LeadID>"
            "<LeadAmplitudeUnitsPerBit>1</LeadAmplitudeUnitsPerBit>"
            "<LeadAmplitudeUnits>MICROVOLTS</LeadAmplitudeUnits>"
            f"<WaveFormData>{base64.encodebytes(microvolts(own).tobytes()).decode()}</WaveFormData></LeadData>"
            for name, own in (("I", 0 * values), ("II", values))
        )
        about = f"<WaveformType>{kind}</WaveformType><SampleBase>{fs}</SampleBase>"
        return f"<Waveform>{about}{leads}</Waveform>"

    path.write_text(
        f'<?xml version="1.0" encoding="ISO-8859-1"?>\n<!DOCTYPE RestingECG SYSTEM "restecg.dtd">'
        f"\n<RestingECG><PatientLastName>{NAME}ß</PatientLastName>"
        f"{waveform('Median', x[:99])}{waveform('Rhythm', x)}</RestingECG>",
        "latin-1",
    )


def dicom(path, x, fs):
    def item(**fields):
        dataset = pydicom.Dataset()
        dataset.update(fields)
        return dataset

    def group(label, values):
        channels = [
            item(
                ChannelSourceSequence=[item(CodeValue=f"5.6.3-9-{number}")],
                ChannelSensitivity=1,
                ChannelSensitivityUnitsSequence=[item(CodeValue="uV")],
            )
            for number in (1, 2)
        ]
        return item(
            MultiplexGroupLabel=label,
            NumberOfWaveformChannels=2,
            NumberOfWaveformSamples=len(values),
            SamplingFrequency=fs,
            ChannelDefinitionSequence=channels,
            WaveformBitsAllocated=16,
            WaveformSampleInterpretation="SS",
            WaveformData=microvolts(np.stack([0 * values, values], 1)).tobytes(),
        )

    groups = [group("MEDIAN BEAT", x[:99]), group("RHYTHM", x)]
    whole = item(
        SOPClassUID="1.2.840.10008.5.1.4.1.1.9.1.1",
        SOPInstanceUID="1.2.3",
        PatientName=NAME,
        WaveformSequence=groups,
    )
    whole.save_as(path, implicit_vr=True, little_endian=True, enforce_file_format=True)


def kardia(path, x, fs):
    blocks = {b"fmt ": struct.pack("<BHHBH", 1, fs, 1000, 0, 0), b"ecg ": microvolts(x).tobytes()}
    blocks = {b"info": NAME.encode().ljust(264), **blocks}
    body = (name + struct.pack("<I", len(data)) + data for name, data in blocks.items())
    body = (block + struct.pack("<I", sum(block)) for block in body)
    path.write_bytes(b"ALIVE\0\0\0\4\0\0\0" + b"".join(body))


def hdf5(path, x, fs):
    with h5py.File(path, "w") as file:
        file["ecg"], file.attrs["sampling rate"], file.attrs["patient"] = x, fs, NAME


def zipped(path, x, fs):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("db/r.hea", f"r 1 {fs} {len(x)}\nr.dat 16 1000 16 0 0 0 0 II\n# {NAME}\n")
        archive.writestr("db/r.dat", microvolts(x).tobytes())


def gzipped(path, x, fs):
    path.write_bytes(
        gzip.compress("\n".join([f"fs: {fs}", "ECG", *(f"{v:.4f}" for v in x)]).encode())
    )


def opensignals(path, x, fs):
    device = {
        "sampling rate": fs,
        "column": ["nSeq", "I1", "A1"],
        "label": ["A1"],
        "sensor": ["ECG"],
    }
    head = f"# OpenSignals Text File Format\n# {json.dumps({'d': device})}\n# EndOfHeader\n"
    path.write_text(head + "".join(f"{at % 16}\t1\t{v:.4f}\t\n" for at, v in enumerate(x)))


def labchart(path, x, fs):
    head = f"Interval=\t{1 / fs:.12f} s\nChannelTitle=\tFlow\tECG\nRange=\t10.000 V\t2.000 mV\n"
    rows = (f"{at / fs}\t0\t{v:.4f}" + f"\t#* {NAME}" * (at == 9) for at, v in enumerate(x))
    path.write_text(head + "\n".join(rows))


def biopac_text(path, x, fs):
    head = f"{NAME}.acq\n{1000 / fs:.9f} msec/sample\n1 channels\nECG100C\nmV\n"
    head += f"sec\tCH1\t\n\t{len(x)}\t\n"
    path.write_text(head + "".join(f"{at / fs}\t{v:.4f}\t\n" for at, v in enumerate(x)))


def withings(path, x, fs):
    cell = ",".join(map(str, microvolts(x)))
    path.write_text(
        f"date,type,frequency,duration,signal,doctor_name\n"
        f'"2024-03-02 10:00:00",1,{fs},30,"{cell}",{NAME}\n'
    )


def brainvision(path, x, fs):
    names = {"fname_base": path.stem, "folder_out": path.parent, "ch_names": ["Fz", "ECG"]}
    pybv.write_brainvision(data=np.stack([0 * x, x / 1000]), sfreq=fs, overwrite=True, **names)


def eeglab(path, x, fs):
    eeglabio.raw.export_set(str(path), np.stack([0 * x, x / 1000]), fs, ["Fz", "ECG"])


def fif(path, x, fs):
    import mne

    info = mne.create_info(["MEG 001", "BIO002"], fs, ["mag", "ecg"])
    info["subject_info"] = {"last_name": NAME}
    raw = mne.io.RawArray(np.stack([0 * x, x / 1000]), info, verbose="error")
    raw.save(path, overwrite=True, verbose="error")


def vital(path, x, fs, more=None):
    import vitaldb

    file = vitaldb.VitalFile()
    file.dtstart, file.dtend = 1.6e9, 1.6e9 + len(x) / fs
    packets = [{"dt": 1.6e9 + at / fs, "val": x[at : at + fs]} for at in range(0, len(x), fs)]
    file.add_track("Monitor/ECG_II", packets, fs, "mV")
    if more is not None:
        file.add_track("Monitor/AUX", [{"dt": 1.6e9, "val": more}], fs, "mV")
    file.to_vital(str(path))


def unisens_folder(path, x, fs, more=None):
    import unisens

    folder = unisens.Unisens(str(path.parent), makenew=True, measurementId=NAME)
    signals = {"ecg.bin": (x, "ECG I"), "aux.csv": (more, "Aux")}
    for name, (values, channel) in signals.items():
        if values is not None:
            about = {"sampleRate": fs, "ch_names": [channel], "unit": "mV", "lsbValue": 0.001}
            entry = unisens.SignalEntry(id=name, parent=folder)
            entry.set_data(microvolts(values)[None] + np.int16(2048), baseline=2048, **about)
    folder.save()


def observation(x, fs, start="2024-03-02T10:00:00Z"):
    sampled = {"origin": {"value": -4096, "unit": "uV"}, "period": 1000 / fs, "factor": 0.5}
    sampled |= {"dimensions": 1, "data": " ".join(map(str, 2 * (microvolts(x) + 4096)))}
    lead = {"code": {"coding": [{"code": "131330"}]}, "valueSampledData": sampled}
    about = {"subject": {"display": NAME}, "effectiveDateTime": start}
    return {"resourceType": "Observation", **about, "component": [lead]}


def packets(x, fs, size=16):
    """The time in ms, and the microvolts, of each."""
    return [
        (1000 * at / fs, microvolts(x[at : at + size]).tolist()) for at in range(0, len(x), size)
    ]


def movesense(path, x, fs):
    data = [{"ecg": {"Timestamp": round(5000 + ms), "Samples": own}} for ms, own in packets(x, fs)]
    path.write_text(json.dumps({"data": data}))


def packet_rows(heading, line, size=16):
    def write(path, x, fs):
        lines = (line(1.6e12 + ms, own) for ms, own in packets(x, fs, size))
        path.write_text("\n".join([heading, *lines]))

    return write


def packet_lists(path, x, fs):
    pd.DataFrame(packets(x, fs), columns=["time_ms", "ecg_uV"]).to_parquet(path)


def time_of_day(path, x, fs):
    times = pd.Timestamp(2024, 3, 2, 23, 59, 58) + pd.to_timedelta(np.arange(len(x)) / fs, "s")
    pd.DataFrame({"at": times.time, "ecg": x}).to_parquet(path)


def text(head, line, **options):
    def write(path, x, fs):
        body = [line(at / fs, value) for at, value in enumerate(x.tolist())]
        path.write_text("\n".join([*head.format(fs=fs).splitlines(), *body, ""]), **options)

    return write


def clock(t):
    return f"{t // 3600 % 24:02.0f}:{t // 60 % 60:02.0f}:{t % 60:06.3f}"


def apple(keys, rate, unit, comma):
    head = f"{keys[0]},{NAME}\n{keys[1]},1950-01-01\nc,2024-05-01 07:30:12 +0200\nd,\ne,1.90\n"
    head += f'f,"Watch5,1"\n{keys[2]},{rate}\n\n\ng,Lead I\nk,{unit}\n\n'
    return text(head, lambda t, v: f"{1000 * v:.3f}".replace(".", comma), encoding="utf-8")


WRITERS = {
    "a.edf": edf,
    "a.bdf": edf,
    "a.ecg": ishne,
    "a.xlsx": workbook,
    "timed.npy": lambda path, x, fs: np.save(path, np.stack([np.arange(len(x)) / fs, x], 1)),
    "a.npz": lambda path, x, fs: np.savez_compressed(path, x=[0 * x, x], fs=fs, leads=["V6", "II"]),
    "v4.mat": lambda path, x, fs: scipy.io.savemat(path, {"val": x, "Fs": fs}, format="4"),
    "v5.mat": lambda path, x, fs: scipy.io.savemat(path, {"s": {"ecg": x, "fs": fs, "who": NAME}}),
    "v7.mat": lambda path, x, fs: scipy.io.savemat(
        path, {"x": 1000 * x[:, None], "sampling_rate": fs, "units": "uV"}, do_compression=True
    ),
    "v73.mat": matlab_73,
    "muse.xml": muse,
    "a.dcm": dicom,
    "a.atc": kardia,
    "a.h5": hdf5,
    "a.zip": zipped,
    "a.csv.gz": gzipped,
    "a.wav": lambda path, x, fs: soundfile.write(path, x, fs, "FLOAT"),
    "a.parquet": lambda path, x, fs: pd.DataFrame(
        {"time_s": np.arange(len(x)) / fs, "ecg": x}
    ).to_parquet(path),
    "packets.parquet": packet_lists,
    "clock.parquet": time_of_day,
    "a.vhdr": brainvision,
    "a.set": eeglab,
    "a_raw.fif": fif,
    "a.vital": vital,
    "unisens.xml": unisens_folder,
    "fhir.json": lambda path, x, fs: path.write_text(json.dumps(observation(x, fs))),
    "movesense.json": movesense,
    "cells.csv": packet_rows("timestamp,samples", lambda ms, own: f'{ms:.0f},"{own}"'),
    "bare-cells.csv": packet_rows("time,ecg,hr", lambda ms, own: f"{ms:.0f},{own},70", 40),
    "channels.txt": text(
        "Time Channel Value", lambda t, v: f"{t:.5f} RESP {np.sin(3 * t):.2f}\n{t:.5f} ECG1 {v:.4f}"
    ),
    "russian.csv": text(
        "Время (мс);ЭКГ (мкВ)", lambda t, v: f"{1000 * t:.2f};{1000 * v:.0f}", encoding="cp1251"
    ),
    "opensignals.txt": opensignals,
    "labchart.txt": labchart,
    "biopac.txt": biopac_text,
    "withings.csv": withings,
    "seconds.csv": text("time_s,ecg_mV", lambda t, v: f"{t:.5f},{v:.4f}"),
    "bare-time.csv": text("", lambda t, v: f"{t:.5f},{v:.4f}"),
    "pandas.csv": text(",time,ECG,note", lambda t, v: f"{1e4 * t:.0f},{t:.5f},{v:.4f},fine"),
    "ms.tsv": text("Time [ms]\tHR\tII [uV]", lambda t, v: f"{1000 * t:.0f}\t60\t{1000 * v:.0f}"),
    "spaces.txt": text("# t  ecg", lambda t, v: f"  {t:9.5f}  {v:8.4f}"),
    "iso.csv": text("timestamp,ecg", lambda t, v: f"2024-05-01T{clock(t + 57)}Z,{v:.4f}"),
    "midnight.csv": text("Time,ECG", lambda t, v: f"{clock(t + 86398)},{v:.4f}"),
    "stated.txt": text("Sample rate: {fs} Hz\nECG", lambda t, v: f"{v:.4f}"),
    "rdsamp.csv": text(
        "'Elapsed time','ECG'\n'hh:mm:ss.mmm','mV'", lambda t, v: f"'0:{t:06.3f}',{v:.3f}"
    ),
    "polar.txt": text(
        "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]",
        lambda t, v: (
            f"2024-05-01T{clock(t // 1)};{767863812 * 10**9 + round(t * 1e9)};"
            f"{1000 * t};{1000 * v:.0f}"
        ),
    ),
    "apple-de.csv": apple(("Name", "Geburtstag", "Messrate"), "{fs},000 Hertz", "µV", ","),
    "apple-ja.csv": apple(("名前", "生年月日", "サンプルレート"), "{fs}.000ヘルツ", "µV", "."),
    "apple-ru.csv": apple(("Имя", "Дата рождения", "Частота"), '"{fs},0 герц"', "мкВ", ","),
    "excel-de.csv": text(
        "Messung Müller;\n;\nZEIT (S);EKG (µV)",
        lambda t, v: f"{t:.5f};{1000 * v:.1f}".replace(".", ",") + "\n;" * (t == 1),
        encoding="cp1252",
        newline="\r\n",
    ),
    "thousands.csv": text("time;ecg [uV]", lambda t, v: f"{t:.5f};{1000 * v:,.0f}"),
    "utf16.txt": text(
        "time\tecg", lambda t, v: f"{t:.5f}\t{v:.4f}\t", encoding="utf-16", newline="\r"
    ),
    "quoted.csv": text(
        '"time","ecg"',
        lambda t, v: f'"{t:.5f}"|"{v:.4f}"'.replace(".", ",").replace("|", ","),
        encoding="utf-8-sig",
    ),
}
