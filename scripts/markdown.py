"""Printing results as the Markdown that the docs hold."""

from collections.abc import Iterable, Sequence


def print_table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("|", " | ".join(heading), "|\n" + "|---" * len(heading) + "|")
    for row in rows:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|", flush=True)
    print()


def interval(found: tuple[float, float, float], form: str = ".3f") -> str:
    return "{0:{3}} ({1:{3}} to {2:{3}})".format(*found, form)
