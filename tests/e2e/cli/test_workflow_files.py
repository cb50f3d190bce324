"""Workflows as files on the command line: what reaches their jobs, and what --out does to the user's folder."""

import pytest

from tests.support.commands import Commands


@pytest.fixture
def vulcan(server, directory):
    return Commands(server, directory)


def test_saving_results_never_loses_what_the_user_has_changed(vulcan, directory):
    (directory / "flow.yaml").write_text(
        "files: [{name: step.sh}, {name: notes}, {name: result}]\n"
        "jobs: [{name: a, command: bash step.sh, input_files: [step.sh], output_files: [notes, result]}]"
    )
    script, notes, result = (directory / name for name in ("step.sh", "notes", "result"))
    script.write_text("echo 1 | tee notes result")
    first = vulcan.json("workflow", "run", "flow.yaml", "--out", ".")
    assert first["inputs"] == ["step.sh"]

    script.write_text("echo 2 | tee notes result")
    notes.write_text("mine")
    vulcan("workflow", "resume", first["id"], "--out", ".")
    assert [each.read_text() for each in (script, notes, result)] == ["echo 2 | tee notes result", "mine", "1\n"]
    assert "Kept your step.sh" in vulcan.stderr

    vulcan("workflow", "run", "flow.yaml", "--out", ".")
    assert (notes.read_text(), result.read_text()) == ("2\n", "2\n")
    assert {each.name: each.read_text() for each in directory.glob("*~")} == {"notes.~1~": "mine"}
    assert "Moved your notes to notes.~1~" in vulcan.stderr


def test_values_reach_a_job_as_they_were_typed_and_never_as_syntax(vulcan, directory):
    (directory / "flow.json5").write_text("""// No list of inputs or outputs is needed.
    {
      parameters: {n: '1:4', v: [3.10, 0.00001, true, "it's; $(a) b"]},
      files: [{name: 'part-{n}', path: 'parts/{n}'}, {name: 'all'}],
      jobs: [
        {
          name: 'part-{n}', use_parameters: ['v'], parameter_mode: 'zip', env: {D: true, F: 1.50},
          command: 'printf "%s|" {v:q} "$PARAM_v" $D $F > ${files.output.part-{n}}',
        },
        {name: 'join', input_file_regexes: ['^part-'], command: 'cat parts/* > ${files.output.all}'},
      ],
    }""")
    vulcan("workflow", "run", "flow.json5", "--out", "got")
    values = ("3.10", "0.00001", "true", "it's; $(a) b")
    assert (directory / "got/all").read_text() == "".join(f"{each}|{each}|true|1.50|" for each in values)
