"""Writers for the layouts of carts that hold several strips. None of them uses afgpu."""

import binascii
import struct

import numpy as np

from formats import NAME

TWELVE = "I II III aVR aVL aVF V1 V2 V3 V4 V5 V6".split()


def tlv(tag, value):
    size = len(value)
    return bytes([tag]) + (bytes([size]) if size < 128 else b"\x84" + size.to_bytes(4)) + value


def mfer_frame(x, interval_us=4000, microvolts=1, pointer=None):
    """The definitions of lead II, and one frame of it."""
    parts = [
        tlv(0x0B, struct.pack(">Bbi", 1, -6, interval_us)),
        tlv(0x0C, struct.pack(">Bbi", 0, -6, microvolts)),
        tlv(0x09, b"\2"),
        tlv(0x04, len(x).to_bytes(4)),
        tlv(0x06, b"\1"),
        b"" if pointer is None else tlv(0x07, pointer.to_bytes(4)),
        tlv(0x1E, (1000 * x / microvolts).round().astype(">i2").tobytes()),
    ]
    return b"".join(parts)


def mfer(path, *frames):
    head = tlv(0x40, b"MFR ".ljust(32)) + tlv(0x81, NAME.encode())
    head += tlv(0x85, struct.pack(">H5B", 2024, 3, 2, 10, 0, 0))
    path.write_bytes(head + b"".join(frames) + b"\x80\0")


def aecg_set(leads, after_s=0.0, interval_s=0.004):
    def sequence(code, value):
        return f'<component><sequence><code code="{code}"/><value>{value}</value></sequence></component>'  # noqa: E501

    clock = f'<head value="{after_s}" unit="s"/><increment value="{interval_s}" unit="s"/>'
    scale = '<origin value="0" unit="uV"/><scale value="1" unit="uV"/>'
    signals = (
        sequence(f"MDC_ECG_LEAD_{name.upper()}", f"{scale}<digits>{_listed(x, ' ')}</digits>")
        for name, x in leads.items()
    )
    every = sequence("TIME_RELATIVE", clock) + "".join(signals)
    return f"<component><sequenceSet>{every}</sequenceSet></component>"


def aecg(path, series):
    """``series`` has the sets of each, by its start."""
    each = (
        f'<component><series><code code="RHYTHM"/><effectiveTime><low value="{start}"/>'
        f"</effectiveTime>{''.join(sets)}</series></component>"
        for start, sets in series.items()
    )
    path.write_text(f'<AnnotatedECG xmlns="urn:hl7-org:v3">{"".join(each)}</AnnotatedECG>')


def _listed(x, gap=","):
    return gap.join(map(str, (1000 * np.asarray(x)).round().astype(int)))


def cardiosoft(path, strip, full=None, turn=1):
    """The three leads of a ``full`` disclosure take turns every ``turn`` samples."""
    about = '<SampleRate units="Hz">250</SampleRate><Resolution units="uVperLsb">1</Resolution>'
    when = zip("Hour Minute Second Day Month Year".split(), (9, 5, 0, 2, 3, 2024), strict=True)
    text = "<ObservationDateTime>" + "".join(f"<{a}>{b}</{a}>" for a, b in when)
    text += f"</ObservationDateTime><FamilyName>{NAME}</FamilyName>"
    text += (
        f'<StripData>{about}<WaveformData lead="II">\n\t{_listed(strip)}</WaveformData></StripData>'
    )
    if full is not None:
        stream = np.stack([0.3 * full + 1, full, -full]).reshape(3, -1, turn).swapaxes(0, 1)
        text += f"<FullDisclosure>{about}<LeadOrder>I,II,III</LeadOrder><FullDisclosureData>"
        text += f"{_listed(stream.ravel())},</FullDisclosureData></FullDisclosure>"
    path.write_text(f"<CardiologyXML>{text}</CardiologyXML>")


def scp(path, leads, interval_us=4000, more=None, bimodal=False):
    """Uncompressed. ``leads`` are ``(code, first sample, signal)``; ``more`` are other sections."""

    version = 30 if more else 20

    def checked(body):
        return struct.pack("<H", binascii.crc_hqx(body, 0xFFFF)) + body

    def section(number, body):
        mark = b"SCPECG" if number == 0 else bytes(6)
        return checked(struct.pack("<HIBB", number, 16 + len(body), version, version) + mark + body)

    defined = (struct.pack("<IIB", first + 1, first + len(x), code) for code, first, x in leads)
    sizes = b"".join(struct.pack("<H", 2 * len(x)) for *_, x in leads)
    samples = b"".join((1000 * x).round().astype("<i2").tobytes() for *_, x in leads)
    bodies = {
        1: b"\xff\0\0\0",
        3: bytes([len(leads), 0]) + b"".join(defined) + bytes(len(leads) % 2),
        6: struct.pack("<HHBB", 1000, interval_us, 0, bimodal) + sizes + samples,
    } | (more or {})
    at, table = 7 + 16 + 10 * (len(bodies) + 1), struct.pack("<HII", 0, 26 + 10 * len(bodies), 7)
    for number, body in bodies.items():
        table, at = table + struct.pack("<HII", number, 16 + len(body), at), at + 16 + len(body)
    whole = b"".join(section(*pair) for pair in ({0: table} | bodies).items())
    path.write_bytes(checked(struct.pack("<I", 6 + len(whole)) + whole))
