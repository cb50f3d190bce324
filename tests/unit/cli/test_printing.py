import json
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vulcan import VulcanError
from vulcan.cli.saving import save
from vulcan.text.escaping import printable, printable_json, printable_message

EVERY_CHARACTER = "".join(map(chr, range(0x11000)))
DIRECTION_CHANGES = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def controls_in(text):
    controls = {each for each in text if unicodedata.category(each) in ("Cc", "Cs", "Zl", "Zp")}
    return controls | {each for each in text if unicodedata.bidirectional(each) in DIRECTION_CHANGES}


def test_no_control_character_is_left():
    assert controls_in(printable(EVERY_CHARACTER)) == set()
    assert controls_in(printable_message(EVERY_CHARACTER)) == {"\n", "\t"}


def test_controls_and_stray_bytes_are_shown_as_escapes():
    stray = b"\xff".decode(errors="surrogateescape")
    assert printable(f"\x1b[2J\r\n\x9b\u202e{stray}") == r"\x1b[2J\r\n\x9b\u202e\xff"


def test_text_in_any_script_is_unchanged():
    text = "žluť 語\u3000語 می\u200cخواهم 👩\u200d🔬 C:\\new"
    assert printable(text) == text


@given(st.text(st.sampled_from('\\"u\x1b\x7f\x85\x9b\u2028\u202ež🌋')))
def test_json_keeps_its_value(text):
    printed = printable_json(json.dumps({text: text}, ensure_ascii=False).encode()).decode()
    assert (json.loads(printed), controls_in(printed)) == ({text: text}, set())


@pytest.mark.parametrize("name", ["a/b", "../a/b", "/a/b", "//a/b", "a/../../b", "./a//b"])
def test_a_name_cannot_lead_out_of_the_directory(directory, name):
    save(directory / "deep/out", name, b"saved")
    assert [path for path in directory.rglob("*") if path.is_file()] == [directory / "deep/out/a/b"]


@pytest.mark.parametrize("name", ["", ".", "..", "/", "a\0b", "folder/new", "folder/more/new", "file", "dangling"])
def test_a_name_of_no_file_or_through_a_link_is_refused(directory, name):
    out, outside = directory / "out", directory / "outside"
    out.mkdir()
    outside.mkdir()
    (outside / "file").write_text("mine")
    for link, target in {"folder": outside, "file": outside / "file", "dangling": outside / "absent"}.items():
        (out / link).symlink_to(target)
    with pytest.raises(VulcanError, match="cannot save"):
        save(out, name, b"saved")
    assert {path.name: path.read_text() for path in outside.iterdir()} == {"file": "mine"}


def test_the_directory_itself_may_be_a_link(directory):
    (directory / "real").mkdir()
    (directory / "out").symlink_to("real")
    save(directory / "out", "a", b"saved")
    assert (directory / "real/a").read_bytes() == b"saved"
