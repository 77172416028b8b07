"""Printing results as the Markdown that the docs hold."""

import sys
from collections.abc import Callable, Iterable, Sequence


def print_table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("|", " | ".join(heading), "|\n" + "|---" * len(heading) + "|")
    for row in rows:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|", flush=True)
    print()


def interval(found: tuple[float, float, float], form: str = ".3f") -> str:
    return "{0:{3}} ({1:{3}} to {2:{3}})".format(*found, form)


def run_parts(parts: Sequence[Callable[[], None]], wanted: Sequence[str]) -> None:
    """The parts that are named, or all of them."""
    by_name = {part.__name__: part for part in parts}
    if not set(wanted) <= set(by_name):
        sys.exit(f"choose from {', '.join(by_name)}")
    for name in wanted or by_name:
        print(f"## {name}\n", flush=True)
        by_name[name]()
