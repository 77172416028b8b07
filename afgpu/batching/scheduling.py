"""Running many analyses at once, so that the segments of all of them share batches."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple

from afgpu.analysis.blocks import Outcome, Pending
from afgpu.analysis.outputs import Outputs
from afgpu.analysis.segments import Segment
from afgpu.batching.batches import Batch, Budget
from afgpu.errors import AfgpuError

# So that a row is never 16% shorter than the longest of its band. Those that are judged whole come
# in thousands, and mostly of one length, so their bands are narrower.
_BANDS_AN_OCTAVE, _WHOLE_BANDS_AN_OCTAVE = 4, 16
_Band = tuple[
    float, bool, int, bool, int
]  # the rate, whole, the leads, in integers, and the length


class Executor(NamedTuple):
    """What decides batches, ``depth`` of them at a time.

    ``submit`` starts a batch, and returns the call that waits for its outputs.
    """

    submit: Callable[[Batch], Callable[[], list[Outputs]]]
    budget: Budget
    depth: int = 1


@dataclass
class _Job:
    analysis: Pending[Any]
    answers: list[Any] = field(default_factory=list)
    unanswered: int = 0
    samples: int = 0
    error: Exception | None = None


class _Request(NamedTuple):
    job: _Job
    place: int
    segment: Segment


class _Waiting:
    """Segments that wait for a batch, in bands of one rate, one count of leads, and like length."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.bands = defaultdict[_Band, list[_Request]](list)
        self.samples = defaultdict[_Band, int](int)

    def add(self, request: _Request) -> None:
        segment = request.segment
        bands = _WHOLE_BANDS_AN_OCTAVE if segment.whole else _BANDS_AN_OCTAVE
        length = int(bands * math.log2(segment.size + 1))
        band = segment.fs or 0, segment.whole, len(segment.values), bool(segment.scales), length
        self.bands[band].append(request)
        self.samples[band] += self.budget.room_for(segment)

    def fills_a_batch(self) -> bool:
        return max(self.samples.values(), default=0) >= self.budget.batch

    def take_batch(self) -> list[_Request]:
        """From the fullest band, topped up with shorter segments while that costs little.

        If none is full, it is the band that most analyses wait for, as that makes room for more.
        """
        fullest = max(self.samples, key=self.samples.__getitem__)
        if self.samples[fullest] < self.budget.batch and not self.budget.served:
            fullest = max(self.bands, key=lambda band: len(self.bands[band]))
        shorter = (band for band in self.bands if band[:-1] == fullest[:-1] and band <= fullest)
        taken, width, padding = list[_Request](), 0, 0
        for band in sorted(shorter, reverse=True):
            count = 0
            for request in self.bands[band]:
                size = self.budget.room_for(request.segment)
                width = max(width, size)
                padding += (width - size) * (band != fullest)
                full = (len(taken) + 1) * width > self.budget.batch
                if taken and (full or padding > self.budget.padding):
                    break
                taken.append(request)
                count, self.samples[band] = count + 1, self.samples[band] - size
            del self.bands[band][:count]
            if self.bands[band]:
                break
            del self.bands[band], self.samples[band]
        return taken


class _Schedule(Generic[Outcome]):
    def __init__(self, device: Executor) -> None:
        self.device, self.waiting, self.held = device, _Waiting(device.budget), 0
        self.retries = deque[list[_Request]]()
        self.under_way = deque[tuple[list[_Request], Callable[[], list[Outputs]]]]()
        self.finished: list[Outcome] = []

    def has_room(self) -> bool:
        return self.held < self.device.budget.held and not self.waiting.fills_a_batch()

    def advance(self, job: _Job) -> None:
        """Run a job until it needs some segments decided, or ends."""
        try:
            segments = job.analysis.throw(job.error) if job.error else self._resume(job)
        except StopIteration as end:
            self.held -= job.samples
            self.finished.append(end.value)
            return
        job.answers, job.unanswered, job.error = [None] * len(segments), len(segments), None
        for place, segment in enumerate(segments):
            self.waiting.add(_Request(job, place, segment))
            job.samples, self.held = job.samples + segment.size, self.held + segment.size

    @staticmethod
    def _resume(job: _Job) -> list[Segment]:
        segments = job.analysis.send(job.answers) if job.answers else next(job.analysis)
        while not segments:
            segments = job.analysis.send([])
        return segments

    def can_start(self) -> bool:
        return bool(self.retries or self.waiting.bands) and len(self.under_way) < self.device.depth

    def start(self) -> None:
        requests = self.retries.popleft() if self.retries else self.waiting.take_batch()
        batch = Batch.of([request.segment for request in requests], self.device.budget.served)
        self.under_way.append((requests, self.device.submit(batch)))

    def finish_oldest(self) -> None:
        """A batch that fails is tried again in halves, so that a fault costs one recording."""
        requests, wait = self.under_way.popleft()
        try:
            answers: list[Any] = [(part, row) for part in wait() for row in range(len(part))]
        except AfgpuError:
            raise
        except Exception as error:
            if len(requests) > 1:
                self.retries += requests[: len(requests) // 2], requests[len(requests) // 2 :]
                return
            requests[0].job.error, answers = error, [None]
        for (job, place, _), answer in zip(requests, answers, strict=False):
            job.answers[place], job.unanswered = answer, job.unanswered - 1
            if not job.unanswered:
                self.advance(job)


def in_shared_batches(
    analyses: Iterable[Pending[Outcome]], device: Executor
) -> Iterator[list[Outcome]]:
    """What the analyses return, some at a time as they end, which is not quite in order."""
    schedule, rest = _Schedule[Outcome](device), iter(analyses)
    while True:
        while schedule.has_room() and not schedule.finished and (analysis := next(rest, None)):
            schedule.advance(_Job(analysis))
        if schedule.finished:
            yield schedule.finished
            schedule.finished = []
        elif schedule.can_start():
            schedule.start()
        elif schedule.under_way:
            schedule.finish_oldest()
        else:
            return
