"""The command lines of the scripts, each of which answers --help with its docstring."""

import argparse
import sys
from collections.abc import Callable, Sequence


def parser_for(doc: str | None) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(description=doc, formatter_class=argparse.RawTextHelpFormatter)


def run_parts(parts: Sequence[Callable[[], None]], parser: argparse.ArgumentParser) -> None:
    """Run the parts that the command line names, or all of them."""
    by_name = {part.__name__: part for part in parts}
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(by_name))
    if not set(wanted := parser.parse_args().parts) <= set(by_name):
        sys.exit(f"choose from {', '.join(by_name)}")
    for name in wanted or by_name:
        print(f"## {name}\n", flush=True)
        by_name[name]()
