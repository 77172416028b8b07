"""Progress bars, tables and lists of failures on a terminal."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import typer

Item = TypeVar("Item")


def progress(
    items: Iterable[Item],
    total: int,
    description: str = "Scoring",
    size: Callable[[Any], int] = lambda _: 1,
) -> Iterator[Item]:
    """Pass the items on, with a progress bar if there is a terminal."""
    if not sys.stderr.isatty():
        yield from items
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(description, total=total)
        for item in items:
            yield item
            bar.advance(task, size(item))


def counted(count: int, noun: str) -> str:
    """Return a number with its noun, such as ``1 row`` or ``2,000 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def print_table(rows: Iterable[Sequence[Any]]) -> None:
    """The first column to the left and the others to the right; NaN and None are dashes."""

    def text(value: Any) -> str:
        if value is None or value != value:
            return "-"
        return f"{value:.3f}" if isinstance(value, float) else str(value)

    cells = [[text(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells:
        print(first.ljust(widths[0]), *map(str.rjust, rest, widths[1:]), sep="  ")


def print_some(kind: str, messages: Sequence[str]) -> None:
    """Print the first five messages, and count the rest."""
    for message in messages[:5]:
        print(f"{kind}: {message}", file=sys.stderr)
    if len(messages) > 5:
        print(f"{kind}: and {len(messages) - 5:,} more", file=sys.stderr)


def exit_if_failed(failures: Sequence[str]) -> None:
    """Print any failures, and then exit with the status 1."""
    print_some("error", failures)
    if failures:
        raise typer.Exit(1)
