"""BIOPAC AcqKnowledge files."""

import io

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.formats.libraries import guarded, optional
from afgpu.io.recording import (
    MOST_COMPRESSION,
    Channel,
    Contents,
    ReadOptions,
    check_channel_count,
    check_unpacked_size,
)

_MOST_REREADS = 4096 * 17  # bioread's longest search for the sample types of 16 channels, and more


class _ReadOnward(io.BytesIO):
    """Stops the library going over the same bytes for hours, as a damaged count makes it do."""

    furthest = rereads = 0

    def read(self, size: int | None = -1, /) -> bytes:
        self.rereads += self.tell() < self.furthest
        if self.rereads > _MOST_REREADS:
            raise ReadError("it is damaged: its headers do not fit together")
        found = super().read(size)
        self.furthest = max(self.furthest, self.tell())
        return found


def read(file: File, options: ReadOptions) -> Contents:
    bioread, size = optional("bioread"), file.stat().st_size
    check_unpacked_size(size)
    with guarded("an AcqKnowledge file", "bioread"):
        # The library allocates whatever the headers claim, so they are read and checked first.
        raw = file.read_bytes()
        headers = bioread.read_headers(_ReadOnward(raw))
        check_channel_count(len(headers.channels))
        claimed = sum(abs(one.point_count) * one.sample_size for one in headers.channels)
        if claimed > size * (MOST_COMPRESSION if headers.is_compressed else 1):
            raise ReadError("it is truncated: its channels claim more than the file holds")
        check_unpacked_size(4 * claimed)
        if max(channel.frequency_divider for channel in headers.channels) > 2**16:
            raise ReadError("it is damaged: a channel's rate is impossibly low")
        whole = bioread.read(_ReadOnward(raw))
        channels = [
            Channel.of(one.data[:], float(one.samples_per_second), one.name, one.units)
            for one in whole.channels
        ]
    return Contents(channels)
