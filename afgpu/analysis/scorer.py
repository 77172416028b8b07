"""Scoring many recordings: short ones share batches, and long ones are split among threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import torch

from afgpu.analysis import pieces
from afgpu.analysis.engine import Engine
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Result
from afgpu.analysis.summary import long_result, whole_result
from afgpu.analysis.timeline import Timeline, judge_steps
from afgpu.errors import AfgpuError, ReadError, UsageError
from afgpu.io.discover import Source
from afgpu.io.reader import named_error, open_beats, open_file
from afgpu.io.recording import Beats, Recording
from afgpu.models.checkpoint import load, load_windowed
from afgpu.models.model import Model

Found = Recording | Beats
Outcome = tuple[Source, Result | ReadError]
_MOST_LEADS, _GROUP = 3, 256


def tracks_of(found: Found) -> Sequence[pieces.Track]:
    return [found] if isinstance(found, Beats) else found.leads[:_MOST_LEADS]


def check_duration(found: Found) -> None:
    if found.duration_s < pieces.SHORTEST_S:
        cause = "".join(f"; {note}" for note in found.notes if "cut short" in note)
        raise ReadError(
            f"it lasts {found.duration_s:.3g} s, and 5 s is the least that is scored" + cause
        )


def _failure(source: Source, error: Exception) -> Outcome:
    """Whatever went wrong with one recording, the others are still to be scored."""
    if isinstance(error, AfgpuError) and not isinstance(error, ReadError):
        raise error  # a broken installation, say, which would fail them all
    if not isinstance(error, ReadError | OSError):
        error = ReadError(f"it could not be scored ({type(error).__name__})")
    return source, named_error(Path(source.path), error)


class Scorer:
    def __init__(self, options: ScoreOptions, model: Model | None = None) -> None:
        """``model``, if given, is the one that ``options`` names, ready loaded."""
        self.options = options
        self.model = model or load(
            options.model or ("rr" if options.beats else "default"), options.device
        )
        if options.beats and self.model.design.needs_signal:
            raise UsageError(f"the {self.model.name} model needs a signal; --beats goes with rr")
        self.engine = Engine(self.model, options.compile)
        tiles = max(1, round(options.block_s / pieces.STEP_S / pieces.TILE))
        self.block = tiles * pieces.TILE

    @cached_property
    def _rr_engine(self) -> Engine:
        return Engine(
            (load if self.model.design.by_beat else load_windowed)("rr", self.engine.device)
        )

    def engine_for(self, found: Found) -> Engine:
        beats_alone = (
            isinstance(found, Beats) and self.model.design.needs_signal and not self.options.model
        )
        return self._rr_engine if beats_alone else self.engine

    def open(self, path: str | Path) -> Found:
        if self.options.beats:
            return open_beats(path, self.options.beats, self.options.reading)
        return open_file(
            path, replace(self.options.reading, intervals=not self.model.design.needs_signal)
        )

    def score(self, recordings: Sequence[Found]) -> list[Result]:
        """Open recordings of one kind, signals or beats, in this thread."""
        for found in recordings:
            check_duration(found)
        short = [found for found in recordings if found.duration_s <= pieces.LONGEST_WHOLE_S]
        whole = iter(self._whole(short) if short else [])
        return [
            next(whole)
            if found.duration_s <= pieces.LONGEST_WHOLE_S
            else self._joined(found, [task() for task in self._tasks(found)])
            for found in recordings
        ]

    def _whole(self, recordings: Sequence[Found], lead: int = 0) -> list[Result]:
        engine = self.engine_for(recordings[0])
        cuts = [pieces.whole_pieces(tracks_of(found)[lead], engine.model) for found in recordings]
        verdicts = iter(engine.judge([piece for own in cuts for piece in own]))
        results = [
            whole_result(engine.model, found, lead, [(piece, next(verdicts)) for piece in own])
            for found, own in zip(recordings, cuts, strict=True)
        ]
        again = [
            index
            for index, found in enumerate(recordings)
            if results[index].analysed_s < found.duration_s / 2 and lead + 1 < len(tracks_of(found))
        ]
        others = self._whole([recordings[index] for index in again], lead + 1) if again else []
        for index, other in zip(again, others, strict=True):
            results[index] = max(results[index], other, key=lambda result: result.analysed_s)
        return results

    def _tasks(self, found: Found) -> list[Callable[[], Timeline]]:
        engine = self.engine_for(found)
        tracks = tracks_of(found)[:2]
        steps = range(pieces.step_count(tracks[0], engine.model.fs))
        block_samples = self.block * pieces.STEP_S * engine.model.fs
        size = self.block * max(1, int(engine.budget / max(block_samples, 1e5)))
        return [
            partial(judge_steps, engine, tracks, steps[start : start + size], self.block)
            for start in steps[::size]
        ]

    def _joined(self, found: Found, parts: Sequence[Timeline]) -> Result:
        model = self.engine_for(found).model
        return long_result(model, found, Timeline.join(parts), self.options.min_episode_s)

    def _group(self, group: Sequence[tuple[Source, Found]]) -> list[Outcome]:
        try:
            results = self._whole([found for _, found in group])
        except Exception as error:
            if len(group) == 1:
                return [_failure(group[0][0], error)]
            return self._group(group[: len(group) // 2]) + self._group(group[len(group) // 2 :])
        return [(source, result) for (source, _), result in zip(group, results, strict=True)]

    def _start_long(
        self, pool: ThreadPoolExecutor, source: Source, found: Found
    ) -> Callable[[], list[Outcome]]:
        futures = [pool.submit(task) for task in self._tasks(found)]

        def finish() -> list[Outcome]:
            try:
                return [(source, self._joined(found, [future.result() for future in futures]))]
            except Exception as error:
                for future in futures:
                    future.cancel()
                return [_failure(source, error)]

        return finish

    def _started(
        self, pool: ThreadPoolExecutor, sources: Iterable[Source]
    ) -> Iterator[Callable[[], list[Outcome]]]:
        """Open each source and set its work going. Yield the calls that wait for the work."""
        groups: dict[type, list[tuple[Source, Found]]] = {}
        for source in sources:
            try:
                check_duration(found := self.open(source.path))
            except Exception as error:
                yield [_failure(source, error)].copy
                continue
            if found.duration_s > pieces.LONGEST_WHOLE_S:
                yield self._start_long(pool, source, found)
                continue
            groups.setdefault(type(found), []).append((source, found))
            if len(groups[type(found)]) >= max(_GROUP, self.engine.budget // 3000):
                yield pool.submit(self._group, groups.pop(type(found))).result
        yield from (pool.submit(self._group, group).result for group in groups.values())

    def score_files(self, sources: Iterable[Source]) -> Iterator[Outcome]:
        """Each source with its result or its fault, not quite in the order given."""
        threads = torch.get_num_threads()
        workers = self.options.workers or (threads if self.engine.device.type == "cpu" else 3)
        # A core does more with a block of its own than with a share of each small operation.
        share = max(1, threads // workers)
        torch.set_num_threads(share)
        pool = ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(share,))
        waiting: deque[Callable[[], list[Outcome]]] = deque()
        try:
            for finish in self._started(pool, sources):
                waiting.append(finish)
                if len(waiting) > workers + 1:
                    yield from waiting.popleft()()
            while waiting:
                yield from waiting.popleft()()
        finally:
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(threads)
