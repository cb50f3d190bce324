"""Sweeps, patterns and the limits on a definition."""

import fnmatch
from datetime import UTC, datetime

import click
import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vulcan.cli import definitions
from vulcan.workflows import checking
from vulcan.workflows.definition import BadDefinition, Definition
from vulcan.workflows.names import Names
from vulcan_events.workflow import Workflow, facts, records
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.sizes import DEFAULT_BOUNDS, Bounds


def expanded(*jobs, bounds=DEFAULT_BOUNDS, **fields):
    definition = msgspec.convert({"name": "w", "jobs": jobs, **fields}, Definition)
    trial, _ = checking.expand(definition, bounds)
    return trial


def commands(*jobs, **fields):
    return [job.command for job in expanded(*jobs, **fields).jobs.values()]


def swept(prefix, count, **fields):
    return {"name": f"{prefix}{{n}}", "command": "true", "parameters": {"n": f"1:{count}"}, **fields}


def test_sweeps_fill_in_only_their_own_names():
    job = {"name": "{n}-{rate}", "command": "{n:03d} {rate} ${n} {other} {unswept} {one}"}
    parameters = {"n": "1:2", "rate": "0.1:0.3:0.2", "unswept": [1, 2], "one": "x"}
    assert commands(job, parameters=parameters) == [
        f"{n} {rate} ${{n}} {{other}} {{unswept}} x" for n in ("001", "002") for rate in (0.1, 0.3)
    ]


def test_a_zipped_sweep_takes_its_parameters_row_by_row():
    zipped = {"name": "{a}", "command": "{a}{b}", "parameter_mode": "zip"}
    assert commands(zipped | {"parameters": {"a": [1, 2], "b": "['x', 'y']"}}) == ["1x", "2y"]


@pytest.mark.parametrize("shift", range(7))
def test_a_long_text_is_filled_in_like_a_short_one(shift):
    job = {"name": "j", "command": " " * shift + "${n}{n}" * 20_000}
    assert commands(job, parameters={"n": 7}) == [" " * shift + "${n}7" * 20_000]


def test_a_range_that_is_not_used_is_never_listed():
    # Listed, these would be two thousand million values.
    parameters = {f"p{n}": "1:200000" for n in range(10_000)}
    assert commands({"name": "j", "command": "{p1}"}, parameters=parameters) == ["{p1}"]


@pytest.mark.parametrize(
    ("job", "parameters"),
    [
        (swept("j", 200_000, command="{text}"), {"text": "x" * 50_000}),
        (swept("j", 200_000, command="{n:99}" * 10), {}),
        (swept("j", 200_000, env={"A": "{text}"}), {"text": "x" * 50_000}),
        ({"name": "j", "command": "{text}" * 1000}, {"text": "x" * 50_000}),
        ({"name": "j", "command": "{large:f}" * 100_000}, {"large": 1e300}),
        ({"name": "j", "command": ""}, {"p": "[" + "1," * 2_000_000 + "1]"}),
    ],
)
def test_what_would_be_too_large_is_refused_with_its_setting(job, parameters):
    with pytest.raises(BadDefinition, match="VULCAN_WORKFLOW_MAX_MB"):
        expanded(job, parameters=parameters)


@pytest.mark.parametrize("kind", ["files", "user_data"])
def test_the_dependencies_that_follow_from_an_item_are_counted(kind):
    jobs = swept("w", 20, **{f"output_{kind}": ["f"]}), swept("r", 30, **{f"input_{kind}": ["f"]})
    assert expanded(*jobs, bounds=Bounds(max_dependencies=600), **{kind: [{"name": "f"}]}).links.count == 600
    with pytest.raises(BadDefinition, match="VULCAN_WORKFLOW_MAX_DEPENDENCIES"):
        expanded(*jobs, bounds=Bounds(max_dependencies=599), **{kind: [{"name": "f"}]})


def test_patterns_that_must_be_tried_on_every_name_are_bounded():
    few = Bounds(max_dependencies=1000)
    assert expanded(swept("a-", 300), swept("b", 300, depends_on=["*-{n}"]), bounds=few).links.count == 300
    with pytest.raises(BadDefinition, match="comparisons"):
        expanded(swept("a-", 300), swept("b", 300, depends_on=["*-{n}*"]), bounds=few)


@given(st.lists(st.text("ab[]!", min_size=1, max_size=4), unique=True), st.text("ab*?[]!", min_size=1, max_size=6))
def test_a_pattern_finds_what_fnmatch_finds(known, pattern):
    header = facts.Header(settings=records.Settings(name="w"), owner="")
    names = Names(Draft(Workflow("t", 0, header, datetime.now(UTC))))
    known = [each for each in known if each != pattern]
    names.ids |= {name: position for position, name in enumerate(known)}
    assert [known[each] for each in names.matching(pattern)] == fnmatch.filter(known, pattern)


def _levels(template):
    """Return YAML in which each level is the template, with an alias of the level before in place of each X."""
    return "".join(f"l{n}: &l{n} " + template.replace("X", f"*l{n - 1}") + "\n" for n in range(1, 40))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("l0: &l0 [lol]\n" + _levels("[X, X, X]"), "aliases would add more than"),
        ("l0: &l0 {a: 1}\n" + _levels("{<<: [X, X, X]}"), "aliases would add more than"),
        ("jobs: &all [*all]", "line 1: this anchor contains an alias of itself"),
        ("jobs:\n- &job {<<: *job}", "line 2: this anchor contains an alias of itself"),
    ],
)
def test_anchors_that_would_exhaust_the_command_line_are_refused(tmp_path, text, cause):
    (tmp_path / "w.yaml").write_text(text)
    with pytest.raises(click.ClickException, match=cause):
        definitions.read(tmp_path / "w.yaml")


def test_ordinary_anchors_work(tmp_path):
    (tmp_path / "w.yaml").write_text("jobs:\n- &usual {name: a, command: echo, env: {A: 1}}\n- {<<: *usual, name: b}")
    assert definitions.read(tmp_path / "w.yaml")["jobs"][1] == {"name": "b", "command": "echo", "env": {"A": "1"}}
