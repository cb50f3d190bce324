"""The examples, and what the README and the manual tell a newcomer to type."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.server import environment, free_port
from tests.support.waiting import until

ROOT = Path(__file__).parents[3]


def blocks(page, language):
    """Return the text of each block of code in a Markdown page that is in this language."""
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.fixture
def typed(server, directory):
    """A function that runs a command as a user would, checks that it succeeds, and returns its stdout."""

    def run(*command):
        env = environment(directory, url=server.url, tenant="examples")
        env["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        done = subprocess.run(command, env=env, cwd=directory, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


PRINTS = {
    "grading.py": "endless.py: time_limit, 2 of 3 passed\ngreedy.py: memory_limit, 0 of 3 passed",
    "plot.py": "best month: Apr 145\n",
    "agent_sandbox.py": "tests: FAILED (failures=1)\ntests: OK\npage: it-works\n",
}


@pytest.mark.alone
@pytest.mark.parametrize("name", PRINTS)
def test_an_example_prints_what_it_should(typed, name):
    assert PRINTS[name] in typed(sys.executable, ROOT / "examples" / name)


def test_the_pipeline_finds_the_best_model(typed, directory):
    typed("vulcan", "workflow", "run", ROOT / "examples/pipeline/pipeline.yaml", "--out", "results")
    assert (directory / "results/report.txt").read_text().startswith("2.42 mean error with k=3\n")


def test_no_example_is_without_a_test():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert [each.name for each in (ROOT / "examples").iterdir() if each.name not in tests] == []


def test_the_readmes_python_runs(typed):
    assert typed(sys.executable, "-c", *blocks("README.md", "python")) == "42\n\n42\n"


def test_the_python_on_the_sdks_page_runs(typed):
    code = "".join(blocks("docs/sdk.md", "python"))
    assert typed(sys.executable, "-c", code) == "True HELLO\n\none\nthree\nb'two\\n'\n7\n\n"


def test_the_torc_client_on_the_workflows_page_runs(typed, server):
    [torc] = blocks("docs/workflows.md", "python")
    assert typed(sys.executable, "-c", torc.replace("http://localhost:8080", server.url)) == "first\n"


def test_the_definition_on_the_workflows_page_runs(typed, directory):
    (directory / "squares.yaml").write_text(*blocks("docs/workflows.md", "yaml"))
    first_command = blocks("docs/workflows.md", "sh")[0].splitlines()[0]
    typed("bash", "-c", first_command)
    assert (directory / "results/total").read_text() == "14\n"


def test_the_readmes_commands_work(typed, directory):
    lines = [line.partition("  #")[0].strip() for block in blocks("README.md", "sh") for line in block.splitlines()]
    # The second is what is running now, and .ci/check-wheel installs into a new environment as the next two do.
    serve, *elsewhere, run, doctor = lines
    assert elsewhere == [
        "make test",
        "python3 -m venv ~/.venvs/vulcan && . ~/.venvs/vulcan/bin/activate",
        "pip install .",
    ]
    assert typed("bash", "-c", run) == "42\n"
    assert "jail: python" in typed("bash", "-c", f"VULCAN_GO=none {doctor}")

    port = free_port()
    [console] = blocks("README.md", "console")
    curl = console.splitlines()[0].removeprefix("$ ").replace("8080", str(port))
    env = environment(directory, listen_addr=f"127.0.0.1:{port}") | {"VENV": sys.prefix, "MAKEFLAGS": ""}
    with subprocess.Popen(serve.split(), cwd=ROOT, env=env, stdout=subprocess.DEVNULL) as make:
        try:
            answer = json.loads(until(lambda: subprocess.run(curl, shell=True, capture_output=True).stdout, 120))
        finally:
            make.terminate()
    assert (answer["status"], answer["isolation"], answer["stdout"]) == ("completed", "jail", "42\n")
