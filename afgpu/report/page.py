"""Filling a template, and how its times are written."""

from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from afgpu import __version__
from afgpu.analysis.events import SHORT_NAMES
from afgpu.io.atomic import replacing
from afgpu.io.formats.label_table import label_text
from afgpu.io.leads import lead_text
from afgpu.io.output import printable


def clock_text(seconds: float) -> str:
    """Whole seconds are cut off, as on a clock and on the review page."""
    minutes, rest = divmod(int(seconds + 1e-3), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def moment_text(seconds: float, time_of_day_s: float | None) -> str:
    """Write a time from the start, and also by the clock if the file gives that."""
    if time_of_day_s is None:
        return clock_text(seconds)
    day, rest = divmod(int(time_of_day_s + seconds + 1e-3), 86_400)
    date = f"day {day + 1}, " if day else ""
    return f"{clock_text(seconds)} ({date}{clock_text(rest).zfill(8)})"


def write_page(path: Path, template: str, **values: Any) -> None:
    """Fill a template, with every value escaped, and write it."""
    environment = Environment(
        loader=PackageLoader("afgpu.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"clock": clock_text, "label": label_text, "lead": lead_text}
    environment.globals["event_names"] = SHORT_NAMES
    environment.filters["moment"] = lambda seconds: moment_text(seconds, values["time_of_day_s"])
    page = environment.get_template(template).render(version=__version__, **values)
    with replacing(path) as partial:
        partial.write_text(printable(page), encoding="utf-8")
