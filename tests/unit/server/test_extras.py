import sys

import pytest

from vulcan.server import extras


@pytest.mark.parametrize(
    ("mark", "installer"),
    [
        ("pyvenv.cfg", "/env/python -m pip install"),
        ("pipx_metadata.json", "pipx inject vulcan-engine"),
        ("uv-receipt.toml", "uv pip install --python /env/python"),
    ],
)
def test_the_advice_suits_the_tool_that_installed_vulcan(tmp_path, monkeypatch, mark, installer):
    prefix = tmp_path / "vulcan-engine"
    prefix.mkdir()
    (prefix / mark).touch()
    monkeypatch.setattr(sys, "prefix", str(prefix))
    monkeypatch.setattr(sys, "executable", "/env/python")
    assert extras.advice("mcp") == f"install Vulcan's `mcp` extra: {installer} 'mcp>=2'"
