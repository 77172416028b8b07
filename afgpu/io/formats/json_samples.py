"""JSON: FHIR Observations with SampledData, and Movesense's packets."""

import json
import re
from collections import defaultdict
from typing import Any

import numpy as np

from afgpu.errors import NotARecordingError, ReadError
from afgpu.io.cells import read_text
from afgpu.io.clock import once_a_packet
from afgpu.io.containers import File, remembered
from afgpu.io.formats.carts import SCP_LEADS
from afgpu.io.formats.columns import interpret
from afgpu.io.formats.libraries import guarded
from afgpu.io.formats.roles import Column
from afgpu.io.names import lead_name
from afgpu.io.recording import Channel, Contents, ReadOptions, check_channel_count
from afgpu.io.starts import written_start
from afgpu.io.units import seconds_per

_KIND, _MDC_LEADS = "FHIR or Movesense JSON", 131_328  # ISO 11073's code, before SCP's number


def _leads(holder: dict[str, Any]) -> list[Channel]:
    sampled, code = holder["valueSampledData"], holder.get("code", {})
    numbers = (int(c["code"]) for c in code.get("coding", ()) if str(c.get("code")).isdecimal())
    words = " ".join(
        [*(c.get("display", "") for c in code.get("coding", ())), code.get("text", "")]
    )
    name = next(filter(None, (SCP_LEADS.get(n - _MDC_LEADS) for n in numbers)), lead_name(words))
    step_s = (sampled.get("period") or sampled["interval"]) * (
        seconds_per(sampled.get("intervalUnit", "ms")) or 0
    )
    check_channel_count(count := sampled.get("dimensions", 1))
    digital = np.array(re.sub(r"\b[ELU]\b", "nan", sampled["data"]).split(), float)
    values, origin = digital * sampled.get("factor", 1), sampled["origin"]
    unit = origin.get("code") or origin.get("unit", "")
    return [
        Channel.of(values[at::count] + origin.get("value", 0), 1 / step_s, name, unit)
        for at in range(count)
    ]


def _parsed(file: File) -> tuple[dict[str, Contents], list[dict[str, Any]]]:
    """Return the exams, which are Observations of one subject and time, and any packets."""
    exams, packets = defaultdict[tuple[str, Any], list[Channel]](list), []

    def note(node: dict[str, Any]) -> dict[str, Any]:
        if "Samples" in node and "Timestamp" in node:
            packets.append(node)
        if node.get("resourceType") == "Observation":
            start = node.get("effectiveDateTime") or node.get("effectivePeriod", {}).get("start")
            key = str(node.get("subject")) if written_start(start) else str(len(exams)), start
            for holder in (
                one for one in (node, *node.get("component", ())) if "valueSampledData" in one
            ):
                exams[key] += _leads(holder)
        return node

    with guarded(_KIND):
        json.loads(read_text(file), object_hook=note)
    found = (Contents(leads, written_start(start)) for (_, start), leads in exams.items())
    return {str(number): one for number, one in enumerate(found, 1)}, packets


_contents = remembered(_parsed, files=1)


def parts(file: File, options: ReadOptions) -> list[str]:
    return list(exams) if len(exams := _contents(file)[0]) > 1 else []


def read(file: File, options: ReadOptions) -> Contents:
    exams, packets = _contents(file)
    if exam := exams.get(options.part or "1"):
        return exam
    if options.part or not packets:
        raise (
            ReadError(f"it holds no exam {options.part}")
            if options.part
            else NotARecordingError(f"it is not {_KIND}")
        )
    with guarded(_KIND):
        stamps = np.array([one["Timestamp"] for one in packets], float)
        samples = [one["Samples"] for one in packets]
        times = once_a_packet(stamps, np.array(list(map(len, samples))))
        columns = [
            Column("time", "ms", times),
            Column("ECG", "", np.concatenate(samples, dtype=float)),
        ]
    return interpret(file, columns, None, options)
