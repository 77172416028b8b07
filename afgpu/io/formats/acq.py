"""BIOPAC AcqKnowledge files."""

import io

from afgpu.errors import ReadError
from afgpu.io.containers import File
from afgpu.io.formats.libraries import guarded, optional
from afgpu.io.recording import Channel, ReadOptions, check_channel_count, check_unpacked_size

_MOST_COMPRESSION = 1100  # more than deflate can pack


def read(file: File, options: ReadOptions) -> list[Channel]:
    bioread, size = optional("bioread"), file.stat().st_size
    check_unpacked_size(size)
    with guarded("an AcqKnowledge file", "bioread"):
        # The library allocates whatever the headers claim, so they are read and checked first.
        raw = file.read_bytes()
        headers = bioread.read_headers(io.BytesIO(raw))
        check_channel_count(len(headers.channels))
        claimed = sum(
            abs(channel.point_count) * channel.sample_size for channel in headers.channels
        )
        if claimed > size * (_MOST_COMPRESSION if headers.is_compressed else 1):
            raise ReadError("it is truncated: its channels claim more than the file holds")
        check_unpacked_size(4 * claimed)
        if max(channel.frequency_divider for channel in headers.channels) > 2**16:
            raise ReadError("it is damaged: a channel's rate is impossibly low")
        return [
            Channel.of(
                channel.data[:], float(channel.samples_per_second), channel.name, channel.units
            )
            for channel in bioread.read(io.BytesIO(raw)).channels
        ]
