"""The connection over which a worker process hands its batches and results to the first process."""

import mmap
import pickle
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from itertools import accumulate
from multiprocessing.connection import Connection
from typing import Any

from afgpu.analysis.outputs import Outputs
from afgpu.batching.batches import Batch
from afgpu.errors import AfgpuError

_ALIGNMENT = 8  # bytes


@dataclass(frozen=True)
class SharedConnection:
    """One end of a pipe, and the shared memory in which a batch and then its outputs cross.

    The memory holds one of them at a time, so a worker has one batch under way at a time.
    """

    pipe: Connection
    memory: Any

    @classmethod
    def pair(cls, context: Any, size: int) -> tuple["SharedConnection", "SharedConnection"]:
        """Return both ends, which share ``size`` bytes."""
        # Pages of an anonymous map cost nothing until they are used, but only a fork inherits it.
        forks = context.get_start_method() == "fork"
        memory = mmap.mmap(-1, max(size, 1)) if forks else context.RawArray("B", size)
        ours, theirs = context.Pipe()
        return cls(ours, memory), cls(theirs, memory)

    def submit(self, batch: Batch) -> Callable[[], list[Outputs]]:
        """Hand a worker's batch over at once, and return the call that waits for it."""
        self._share(batch)
        return self._outputs

    def _outputs(self) -> list[Outputs]:
        if isinstance(answer := self.receive(), Exception):
            raise answer
        return deepcopy(answer)

    def answer(self, decide: Callable[[Batch], list[Outputs]], batch: Batch) -> None:
        """Decide a worker's batch, and send its outputs or its error back."""
        with suppress(OSError):  # the run has stopped
            try:
                self._share(decide(batch))
            except Exception as error:
                self.send(error if isinstance(error, AfgpuError) else RuntimeError(str(error)))

    def send(self, message: object) -> None:
        """Send a message through the pipe alone."""
        self.pipe.send((pickle.dumps(message), []))

    def receive(self) -> Any:
        """Return the next message. Its arrays may be views of the shared memory."""
        pickled, places = self.pipe.recv()
        memory = memoryview(self.memory).cast("B")
        return pickle.loads(pickled, buffers=[memory[place] for place in places])

    def _share(self, message: object) -> None:
        """Send a message with its arrays in the shared memory, if they fit."""
        buffers = list[pickle.PickleBuffer]()
        pickled = pickle.dumps(message, 5, buffer_callback=buffers.append)
        arrays, memory = [one.raw() for one in buffers], memoryview(self.memory).cast("B")
        starts = [0, *accumulate(-(-len(one) // _ALIGNMENT) * _ALIGNMENT for one in arrays)]
        if starts[-1] > len(memory):
            self.send(message)
            return
        places = [slice(at, at + len(one)) for at, one in zip(starts, arrays, strict=False)]
        for place, array in zip(places, arrays, strict=True):
            memory[place] = array
        self.pipe.send((pickled, places))
