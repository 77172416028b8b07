"""One file to its row of results, in this process or on a worker of a cluster."""

from afgpu.analysis.blocks import Pending
from afgpu.archive.rows import Row, row_of
from afgpu.batching.analyser import Analyser
from afgpu.io.discover import Source, fingerprint


def analysed_row(analyser: Analyser, source: Source) -> Pending[Row]:
    """Score one file. Its fingerprint comes first, so that one which grows is scored again."""
    before = fingerprint(source.path, analyser.options.beats)
    outcome = yield from analyser.analyse_file(source.path)
    row = row_of(source, outcome, analyser.model.name, analyser.options.times)
    return row | {"fingerprint": before}
