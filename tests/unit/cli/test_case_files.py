"""Finding the test cases in a folder."""

import click
import pytest

from vulcan.cli import case_files


def find(directory, names, *, needs_expected=True):
    for name in names.split():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).touch()
    found = case_files.find(directory, needs_expected=needs_expected)
    return [(case.name, *(path and str(path.relative_to(directory)) for path in case[1:])) for case in found]


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("1", "1.in", "1.out"),
        ("secret/big", "secret/big.in", "secret/big.ans"),
        ("A", "A.IN", "A.OUT"),
        ("1", "1.in.txt", "1.out.txt"),
        ("01", "01", "01.a"),
        ("1", "input1.txt", "output1.txt"),
        ("x", "in_x.txt", "out_x.txt"),
        ("1", "1_input.txt", "1_output.txt"),
        ("00", "input/input00.txt", "output/output00.txt"),
        ("7", "in/7.txt", "out/7.txt"),
        ("a/1", "a/input.1", "a/output.1"),
        ("1", "input.txt", "output.txt"),
        ("first", "first/input.txt", "first/expected.txt"),
        ("input1", "input1.in", "input1.out"),
    ],
)
def test_the_usual_pairs_are_found(directory, name, given, expected):
    assert find(directory, f"{given} {expected} README.md info.txt .DS_Store") == [(name, given, expected)]


def test_cases_are_in_the_order_of_their_numbers(directory):
    assert [name for name, *_ in find(directory, "10.in 10.out 2.in 2.out b.in b.out")] == ["2", "10", "b"]


def test_a_checker_needs_no_expected_output(directory):
    assert find(directory, "1.in 02", needs_expected=False) == [("1", "1.in", None), ("02", "02", None)]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ("1.in 1.out 2.in", "2.in has no expected output"),
        ("1.in 1.out 2.ans", "2.ans has no input"),
        ("1.in 1.ans 1.out", "are both the expected file"),
        ("01 01.a 02", "02 has no expected output"),
        ("notes.md", "has no cases"),
    ],
)
def test_a_case_is_never_left_out_silently(directory, names, cause):
    with pytest.raises(click.ClickException, match=cause):
        find(directory, names)
