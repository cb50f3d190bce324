from hypothesis import given
from hypothesis import strategies as st

from tests.support.facts import chunk
from vulcan.api.http.streaming import sse_event
from vulcan.client import sse
from vulcan_events.content import to_content
from vulcan_events.output import ChunkOrder, LineSplitter


def lines_of(*chunks):
    splitter = LineSplitter()
    batches = []
    for each in chunks:
        batches += splitter.feed(each)
    batches += splitter.close()
    lines = [line for batch in batches for line in batch]
    assert [line.seq for line in lines] == list(range(len(lines)))
    return lines


@given(st.text("ab\n語\0"), st.integers(1, 7))
def test_lines_do_not_depend_on_where_chunks_are_cut(text, size):
    data = text.encode()
    chunks = [chunk(at, to_content(data[at : at + size])) for at in range(0, len(data), size)]
    expected = text.removesuffix("\n").split("\n") if text else []
    assert [line.line for line in lines_of(*chunks)] == expected


def test_streams_do_not_mix_within_a_line():
    lines = lines_of(chunk(0, "ou"), chunk(1, "err\r\n", stream="stderr"), chunk(2, "t\n"))
    assert [(line.stream, line.line) for line in lines] == [("stderr", "err"), ("stdout", "out")]


def test_a_new_attempt_ends_the_line_that_the_old_one_left_open():
    lines = lines_of(chunk(0, "half"), chunk(0, "whole\n", attempt=2))
    assert [(line.attempt, line.line) for line in lines] == [(1, "half"), (2, "whole")]


def test_repeated_and_late_chunks_are_dropped():
    order = ChunkOrder()
    arrivals = [chunk(0, ""), chunk(0, ""), chunk(1, ""), chunk(0, "", attempt=2), chunk(2, "")]
    assert [order.admits(each) for each in arrivals] == [True, False, True, True, False]


@given(st.lists(st.text("a :\n\u2028語")), st.integers(1, 9))
def test_any_text_survives_an_event_stream_in_any_pieces(texts, size):
    stream = "".join(sse_event(text, id_=n) for n, text in enumerate(texts)).encode()
    parsed = sse.parse(stream[at : at + size] for at in range(0, len(stream), size))
    assert [(event.id, event.data) for event in parsed] == [(str(n), text) for n, text in enumerate(texts)]


def test_a_carriage_return_cannot_forge_a_field():
    assert sse_event("a\revent: done") == "data: a\ndata: event: done\n\n"
