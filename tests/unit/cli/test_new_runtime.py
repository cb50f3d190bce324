"""A runtime that is added to the catalog shows up in the command line and the dashboard, with no change to either."""

import pytest

from vulcan import catalog
from vulcan.api.faces.dashboard import catalog_module
from vulcan.cli import mcp_tools, sources


@pytest.fixture(autouse=True)
def perl(monkeypatch):
    entry = catalog.runtime("bash")._replace(name="perl", extensions=(".pl",), entry_file="Script.pl", sample="say 42")
    monkeypatch.setitem(catalog.RUNTIMES, "perl", entry)


def read(path):
    return sources.read_program(path, runtime=None, entry=None, attach=(), raw=False)


def test_its_extension_chooses_it(tmp_path):
    (tmp_path / "a.pl").write_text("say 1")
    assert read(tmp_path / "a.pl") == {"runtime": "perl", "code": "say 1", "entry": "a.pl"}


def test_its_entry_file_is_the_one_that_a_folder_runs(tmp_path):
    (tmp_path / "Script.pl").write_text("say 1")
    (tmp_path / "other.pl").write_text("say 2")
    assert read(tmp_path) == {"runtime": "perl", "code": "say 1", "entry": "Script.pl", "files": {"other.pl": "say 2"}}


def test_the_mcp_tools_offer_it():
    assert mcp_tools.language_names() == (
        "python",
        "node",
        "bash",
        "go",
        "c",
        "cpp",
        "java",
        "rust",
        "typescript",
        "perl",
    )


def test_the_dashboard_gets_its_name_and_its_sample():
    module = catalog_module().decode()
    assert '"rust", "typescript", "perl"];\nexport const SAMPLES' in module
    assert '"perl": "say 42"' in module
