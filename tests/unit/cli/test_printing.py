import json
import unicodedata

from hypothesis import given
from hypothesis import strategies as st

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
    assert json.loads(printed) == {text: text}
    assert controls_in(printed) == set()
