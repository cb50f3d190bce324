"""Comparing a program's output with the expected one."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vulcan.buffering import spool
from vulcan.executor.attempts.judging.comparison import first_difference

OUTPUTS = st.lists(st.sampled_from([b"a", b"b", b" ", b"\t", b"\n", b"\r\n"]), max_size=12).map(b"".join)


def plain_lines(output):
    return [line.rstrip() for line in output.rstrip().split(b"\n")]


@pytest.mark.parametrize(("compare", "meaning"), [("lines", plain_lines), ("tokens", bytes.split), ("exact", bytes)])
def test_it_agrees_with_the_plain_definition_wherever_the_pieces_are_cut(compare, meaning, monkeypatch):
    @given(OUTPUTS, OUTPUTS, OUTPUTS, st.integers(1, 5))
    @settings(max_examples=400)
    def check(start, got, expected, piece_bytes):
        monkeypatch.setattr(spool, "PIECE_BYTES", piece_bytes)
        are_equal = meaning(start + got) == meaning(start + expected)
        assert (first_difference(start + got, start + expected, compare) is None) == are_equal

    check()


@pytest.mark.parametrize(
    ("compare", "got", "expected", "difference"),
    [
        ("lines", b"1\r\n2  \r\n4\r\n", b"1\n2\n3", ("line 3", "'3'", "'4'")),
        ("lines", b"1\n", b"1\n2\n", ("line 2", "'2'", "the end of the output")),
        ("lines", b"\n1\n", b"1\n", ("line 1", "'1'", "an empty line")),
        ("lines", b" 1", b"1", ("line 1", "'1'", "' 1'")),
        ("lines", b"\xff", b"", ("line 1", "the end of the output", "'\ufffd'")),
        ("exact", b"1", b"1\n", ("line 1", "'1\\n'", "'1'")),
        ("tokens", b"1\n\n2 4", b"1 2 3", ("token 3", "'3'", "'4'")),
        ("tolerance", b"0.5 1.1", b"0.5001 1", ("token 2", "'1'", "'1.1'")),
    ],
)
def test_the_first_difference_is_described(compare, got, expected, difference):
    assert first_difference(got, expected, compare, tolerance=1e-3) == difference


def test_a_long_line_is_shown_where_it_differs():
    start = b"first\n" + b"x" * 200_000
    difference = first_difference(start + b"1" + b"y" * 99, start + b"2" + b"y" * 99, "lines")
    assert difference == ("line 2", f"...'{'x' * 20}2{'y' * 39}'...", f"...'{'x' * 20}1{'y' * 39}'...")


@pytest.mark.parametrize(
    ("got", "expected", "is_close"),
    [
        (b"0.3", b"0.2", True),
        (b"0.31", b"0.2", False),
        (b"1090", b"1e3", True),
        (b"1110", b"1e3", False),
        (b"-0.0", b"+.0", True),
        (b"nan", b"1", False),
        (b"nan", b"nan", True),
        (b"1_0", b"10", False),
        (b"5", b"1e999", False),
        (b"1e999", b"5", False),
        (b"YES", b"yes", False),
    ],
)
def test_numbers_may_differ_absolutely_or_relatively(got, expected, is_close):
    assert (first_difference(got, expected, "tolerance", tolerance=0.1) is None) == is_close
