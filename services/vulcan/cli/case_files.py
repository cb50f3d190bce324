"""Finds the test cases in a folder, by the names that judges commonly give to an input and its expected output."""

import re
from pathlib import Path
from typing import Literal, NamedTuple

import click

from vulcan.cli import sources

_Role = Literal["input", "expected"]

_USUAL_NAMES = "1.in with 1.out or 1.ans, input1.txt with output1.txt, or 1 with 1.a"
_INPUT_WORDS = ("input", "in")
_WORDS = "input|in|output|out|answer|ans|expected"
# Each of these finds the word that gives a file its role. The rest of the path names the case.
_MARKS = (
    # 1.in and 1.ans, also with the .txt that Notepad adds
    re.compile(rf"\.({_WORDS}|a|ok|sol)(?:\.txt)?$", re.IGNORECASE),
    # input1.txt, output_1.txt and in.1
    re.compile(rf"(?<![^/])({_WORDS})(?:[-_ ]|\.(?!txt$)|(?=[0-9]|\.txt$))(?=[^/]*$)", re.IGNORECASE),
    # 1_input.txt and 1-out.txt
    re.compile(rf"[-_ ]({_WORDS})(?=\.txt$|$)", re.IGNORECASE),
    # input/1.txt and out/1.txt
    re.compile(rf"(?<![^/])({_WORDS})s?/", re.IGNORECASE),
)
_FOLDER_MARK = _MARKS[-1]


class CaseFiles(NamedTuple):
    name: str
    input: Path
    expected: Path | None


def find(root: Path, *, needs_expected: bool) -> list[CaseFiles]:
    """Return the cases below a folder, with 2 before 10. Refuse a file that lacks its partner."""
    by_role: dict[_Role, dict[str, Path]] = {"input": {}, "expected": {}}
    unmarked = {}
    for path in sources.visible_files(root):
        relative = str(path.relative_to(root))
        marked = _role_and_name(relative)
        if marked is None:
            unmarked[relative] = path
            continue
        role, name = marked
        if name in by_role[role]:
            raise click.ClickException(f"{by_role[role][name]} and {path} are both the {role} file of the case {name}")
        by_role[role][name] = path
    inputs, expected = by_role["input"], by_role["expected"]
    for name, path in expected.items():
        if name not in inputs and name not in unmarked:
            raise click.ClickException(f"{path} has no input file beside it")
        inputs.setdefault(name, unmarked.get(name, path))
    # Polygon's inputs have only a number for a name.
    inputs = {name: path for name, path in unmarked.items() if path.name.isdecimal()} | inputs
    for name, path in inputs.items():
        if needs_expected and name not in expected:
            raise click.ClickException(f"{path} has no expected output beside it. The usual names are {_USUAL_NAMES}")
    if not inputs:
        raise click.ClickException(f"{root} has no cases. The usual names are {_USUAL_NAMES}")
    return [CaseFiles(name, inputs[name], expected.get(name)) for name in sorted(inputs, key=natural_order)]


def natural_order(name: str) -> list[str | int]:
    """Return a key by which names sort as people would have them."""
    # The parts at odd positions are the numbers.
    parts = re.split(r"([0-9]+)", name.lower())
    return [int(part) if position % 2 else part for position, part in enumerate(parts)]


def _role_and_name(relative: str) -> tuple[_Role, str] | None:
    for mark in _MARKS:
        if found := mark.search(relative):
            role: _Role = "input" if found[1].lower() in _INPUT_WORDS else "expected"
            # The folders may repeat the role, as in input/input1.txt.
            name = _FOLDER_MARK.sub("", relative[: found.start()] + relative[found.end() :])
            return role, re.sub(r"/?\.txt$", "", name, flags=re.IGNORECASE) or "1"
    return None
