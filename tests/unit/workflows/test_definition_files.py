"""What the text of a workflow's file comes to, once the command line has sent it and the server has expanded it."""

import json

import click
import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vulcan.cli import definitions, json5
from vulcan.server.settings import Settings
from vulcan.workflows import checking, programs
from vulcan.workflows.definition import Definition
from vulcan.workflows.spelling import read_float, without_spellings
from vulcan_events.workflow import sizes


@pytest.fixture
def load(tmp_path):
    def loaded(text, name="w.yaml"):
        (tmp_path / name).write_text(text)
        sent = msgspec.json.encode(definitions.read(tmp_path / name))
        received = msgspec.json.Decoder(Definition, float_hook=read_float).decode(sent)
        return checking.expand(received, sizes.DEFAULT_BOUNDS)[0]

    return loaded


def commands(workflow):
    return [job.command for job in workflow.jobs.values()]


def variables(workflow):
    [job] = workflow.jobs.values()
    env = programs.runnable(workflow, job, Settings()).program.env
    return {name: value for name, value in env.items() if not name.startswith("TORC_")}


IN_ANY_FORMAT = ["3.10", "0.00001", "1e-5", "1E5", "1e+16", "1.0", "-0", "true", "123e4567", "9" * 30]


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, value) for name in ("w.yaml", "w.json", "w.json5") for value in IN_ANY_FORMAT]
    + [("w.yaml", value) for value in ("True", "FALSE", "007", "no", "1_000", "2024-01-02")]
    + [("w.json5", value) for value in ("+1", ".5", "5.", "0x1F", "-Infinity")],
)
def test_a_value_reaches_its_job_as_it_was_typed(load, name, value):
    text = '{"jobs": [{"name": "a", "command": "{v}", "parameters": {"v": [X]}, "env": {"E": X}}]}'
    workflow = load(text.replace("X", value) + ("\n# Not JSON." if name == "w.yaml" else ""), name)
    assert commands(workflow) == [value]
    assert variables(workflow) == {"PARAM_v": value, "E": value}


@pytest.mark.parametrize(
    ("values", "placeholder", "filled"),
    [
        ("'[3.10, true]'", "{v}", ["3.10", "true"]),
        ("0.00001:0.00002:0.00001", "{v}", ["0.00001", "0.00002"]),
        ("0:1:0.50", "{v}", ["0.0", "0.5", "1.0"]),
        ("[3.10, 007]", "{v:.3f}", ["3.100", "7.000"]),
        ("[3.10]", "{v:.2}", ["3.1"]),
        ("[3.10, 7, ab]", "{v:5}", [" 3.10", "    7", "ab   "]),
        ("[7]", "{v:03}", ["007"]),
        ("[true, False]", "{v:d}", ["1", "0"]),
        ("['a; b', '', 3.10]", "{v:q}", ["'a; b'", "''", "3.10"]),
    ],
)
def test_ranges_and_formats(load, values, placeholder, filled):
    text = f"jobs:\n- name: j{{v}}\n  command: '{placeholder}'\n  parameters:\n    v: {values}"
    assert commands(load(text)) == filled


def test_text_needs_no_quotes_and_data_keeps_its_types(load):
    workflow = load(
        "user_data: [{name: d, data: {1: 1.50, b: True}}]\n"
        "jobs: [{name: 1.10, command: true, depends_on: null}, {name: b, command: false, depends_on: [1.10]}]"
    )
    assert [(job.name, job.command) for job in workflow.jobs.values()] == [("1.10", "true"), ("b", "false")]
    assert [each.data for each in workflow.records["user_data"].values()] == [{"1": 1.5, "b": True}]


def test_a_job_has_variables_for_what_it_sweeps_or_mentions(load):
    workflow = load(
        "parameters: {said: a=b, unsaid: c, many: [1, 2]}\n"
        "jobs: [{name: a, command: echo $PARAM_said, parameters: {PATH: x, é: y, own: 1}, env: {PARAM_own: 2}}]"
    )
    assert variables(workflow) == {"PARAM_said": "a=b", "PARAM_PATH": "x", "PARAM_own": "2"}


@pytest.mark.parametrize(
    ("settings", "timeout_s"),
    [
        ({}, 60),
        ({"VULCAN_DEFAULT_TIMEOUT_S": "5"}, 5),
        ({"VULCAN_DEFAULT_TIMEOUT_S": "5", "VULCAN_DEFAULT_JOB_TIMEOUT_S": "600"}, 600),
        ({"VULCAN_MAX_TIMEOUT_S": "40"}, 40),
    ],
)
def test_a_job_has_a_minute_unless_the_operator_says_otherwise(load, settings, timeout_s):
    workflow = load("jobs: [{name: a, command: x}]")
    [job] = workflow.jobs.values()
    assert programs.runnable(workflow, job, Settings.load(settings)).limits.timeout_s == timeout_s


def test_the_variables_of_an_ordinary_sweep_take_no_room(load):
    [job] = load("jobs: [{name: a, command: x, parameters: {n: 123456, rate: 0.001}}]").jobs.values()
    assert sizes.weigh(job) <= sizes.weigh(msgspec.structs.replace(job, parameters=()))


def test_a_reference_to_a_file_is_its_path_and_a_dependency(load):
    workflow = load(r"""
        files: [{name: f, path: a b.txt}]
        jobs:
        - {name: read, command: 'cat ${files.input.f:q} \${files.input.g}'}
        - {name: write, command: 'date > "${files.output.f}"'}
        - {name: js, runtime: node, code: '`${files.input.f}`'}
    """)
    assert commands(workflow) == [r"cat 'a b.txt' \${files.input.g}", 'date > "a b.txt"', "`${files.input.f}`"]
    read, write, js = workflow.jobs
    assert (list(workflow.upstream(read)), list(workflow.upstream(js))) == ([write], [])


@pytest.mark.parametrize(
    ("regex", "found"),
    [
        (r"^a_\d+$", ["a_1", "a_22"]),
        ("a_1", ["a_1", "ba_1"]),
        ("^a_2|^b", ["a_22", "ba_1"]),
        ("^ab?_1", ["a_1"]),
        (".*1", ["a_1", "ba_1"]),
        # A backtracking matcher would never finish the first half of this on the longest name.
        ("(x+x+)+y|22", ["a_22"]),
    ],
)
def test_a_regular_expression_finds_other_jobs(load, regex, found):
    jobs = [{"name": name, "command": "x"} for name in ("a_1", "a_22", "ba_1", "x" * 1000)]
    workflow = load(json.dumps({"jobs": [*jobs, {"name": "last1", "command": "x", "depends_on_regexes": [regex]}]}))
    assert [workflow.jobs[each].name for each in workflow.upstream(max(workflow.jobs))] == found


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ("command: x, depends_on_regexes: ['(']", "depends_on_regexes: '(' is not a regular expression"),
        ("command: x, depends_on_regexes: [b]", "depends_on_regexes: no name matches 'b'"),
        (r"command: x, depends_on_regexes: ['\pL{1000}']", "pattern too large"),
        (f"command: x, depends_on_regexes: [{'a' * 513}]", "at most 512 characters"),
        ("command: '${files.input.f}'", "no file is named 'f'"),
        ("command: '${user_data.input.d}'", "use the file user_data/d.json"),
        ("command: x, scheduler: big", "job 'a': Torc's `scheduler` is not supported"),
        ("command: '{v:d}', parameters: {v: b}", "{v:d}: 'b' is not a number"),
        (f"command: '{{v:d}}', parameters: {{v: {'0' * 101}}}", "at most 100 characters"),
        ("command: x, parameters: {v: [1, null]}", "value number 2 is not text"),
        (f"command: $PARAM_v, parameters: {{v: {'b' * 4097}}}", "parameters.v cannot be a variable"),
        ("command: x, priority: 1e999", "1e999 is not a finite number"),
    ],
    ids=lambda text: text[:40],
)
def test_a_bad_job_is_refused_with_its_cause(load, fields, cause):
    with pytest.raises(click.ClickException) as refusal:
        load(f"jobs: [{{name: a, {fields}}}]")
    assert cause in refusal.value.message


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("w.kdl", 'name "w"', "KDL is not supported"),
        ("w.txt", '// First\nname "w"\njob "a" {\n  command "x"\n}', "KDL is not supported"),
        ("w.yaml", "actions: []\nslurm_schedulers: []", "`slurm_schedulers` is not supported: .* Slurm"),
        ("w.json5", "{\n/* one\ntwo */ a: 1\nb: 2}", "line 4: Expecting ','"),
        ("w.json5", "{a: 1,\n b: 'x\n'}", "line 2: this string is not closed"),
        ("w.json5", "{a: 1} /* /* /*", "this comment is never closed"),
        ("w.json5", "{a: yes}", "line 1: yes is not a number"),
        ("w.json5", r"{a: 'C:\users'}", "is not a valid escape"),
        ("w.json5", "{a: [,]}", "line 1: Expecting value"),
        ("w.json5", "{a: [1 2]}", "line 1: Expecting ','"),
        ("w.json5", "{a: 1, a: 2}", "a is given twice"),
        ("w.json5", "{a:" + "[" * 20_000, "nested too deeply|line 1: Expecting value"),
    ],
    ids=lambda text: text[:40],
)
def test_a_bad_file_is_refused_with_its_cause(load, name, text, cause):
    with pytest.raises(click.ClickException, match=cause):
        load(text, name)


def test_json5_has_comments_bare_names_and_more_escapes():
    text = "{ // one\n $a: ['it\\'s \"//\" \\\nso', '\\x41\\ud83d\\ude00\\v',], /* two */ null: 0x10, }"
    assert without_spellings(json5.parse(text)) == {"$a": ['it\'s "//" so', "A\U0001f600\v"], "null": 16}


SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text()


@given(st.dictionaries(st.text(), SCALARS | st.lists(SCALARS, max_size=3), max_size=3), st.booleans())
def test_json5_reads_json_as_json_does(value, is_ascii):
    assert json5.parse(json.dumps(value, ensure_ascii=is_ascii)) == value
