"""Finding the recording that a user's table means by a name or a path."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from afgpu.io.discover import Source
from afgpu.io.formats import SUFFIXES

_ENDING = re.compile(rf"({'|'.join(map(re.escape, (*SUFFIXES, '.dat', '.zip')))})?(\.gz)?(?=/|$)")


def _steps(name: str) -> list[str]:
    """A name's folders and its last part, without case or suffixes."""
    plain = _ENDING.sub("", name.strip().casefold().replace("\\", "/"))
    return [step for step in plain.split("/") if step not in ("", ".")] or [""]


def _as_a_number(step: str) -> str:
    """A spreadsheet makes 1 or 1.0 of the name 00001."""
    return str(int(found[1])) if (found := re.fullmatch(r"(\d{1,30})(\.0+)?", step)) else step


def _ends_with(steps: list[str], ending: list[str]) -> bool:
    return steps[-len(ending) :] == ending


class RecordNames:
    """An index of recordings by their names, their paths, and the last parts of either.

    So ``00001_lr``, ``records100/00000/00001_lr`` and ``/data/ptbxl/records100/00000/00001_lr.hea``
    are one, whichever folder was scored. A relative path starts from ``folder``.
    """

    def __init__(self, sources: Iterable[Source], folder: Path = Path()) -> None:
        self._folder, self._by_record = folder, dict[str, Source]()
        self._by_last = defaultdict[str, list[Source]](list)
        for source in sources:
            self._by_record[source.record] = source
            self._by_last[_as_a_number(_steps(source.path)[-1])].append(source)

    def find(self, name: str) -> list[Source]:
        """The recordings that fit the name best; several, if it does not tell them apart."""
        if name in self._by_record:
            return [self._by_record[name]]
        steps, path = _steps(name), os.path.abspath(self._folder / name.replace("\\", "/"))
        if not (namesakes := self._by_last.get(_as_a_number(steps[-1]), [])):
            return []
        paths = [os.path.abspath(source.path) for source in namesakes]
        tests = (
            lambda source, own: own == path,
            lambda source, own: own.endswith(os.sep + name),
            lambda source, own: _steps(source.record) == steps or _steps(own) == _steps(path),
            lambda source, own: _ends_with(_steps(own), steps),
            lambda source, own: len(steps) == 1,
        )
        pairs = list(zip(namesakes, paths, strict=True))
        fitting = ([source for source, own in pairs if fits(source, own)] for fits in tests)
        return next(filter(None, fitting), [])

    def find_moved(self, name: str) -> list[Source]:
        """The recordings whose whole record name ends the name, as when its folder was moved."""
        steps = _steps(name)
        namesakes = self._by_last.get(_as_a_number(steps[-1]), [])
        return [source for source in namesakes if _ends_with(steps, _steps(source.record))]
