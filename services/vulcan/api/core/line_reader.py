"""A workload's output, read from the views as numbered lines."""

from collections.abc import AsyncIterator

from vulcan.api.http import buffers, long_json
from vulcan_events.long_work import paced
from vulcan_events.output import Line, LineSplitter, LongLine
from vulcan_events.workload import Workload
from vulcan_projections.views import Views

# A longer line is read a second time when it has ended, so that no reader has it in memory whole.
_LONGEST_BUFFERED_LINE_BYTES = 16 << 10


class LineReader:
    """A reader of one workload's lines from the number `first` on. Each read goes on where the one before ended."""

    def __init__(self, views: Views, first: int) -> None:
        self._view = views.output
        self._cursor = self._view.cursor(buffers.before_large_piece)
        self._splitter = LineSplitter(first, _LONGEST_BUFFERED_LINE_BYTES)

    @property
    def count(self) -> int:
        """The number of lines that have ended in what has been read."""
        return self._splitter.count

    async def read(self, workload: Workload) -> AsyncIterator[list[Line] | LongLine]:
        """Yield the new lines in batches. A long line comes alone and without its text, which `text` reads."""
        async for chunk in self._cursor.read(workload):
            async for batch in paced(self._splitter.feed(chunk, self._cursor.sequence)):
                yield batch
        if workload.finished:
            for batch in self._splitter.close():
                yield batch

    def text(self, workload: Workload, long_line: LongLine) -> AsyncIterator[str]:
        """Return the text of a long line, in pieces."""
        return long_json.decoded(self._view.long_line(workload, long_line, buffers.before_large_piece))
