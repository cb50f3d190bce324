import json

from hypothesis import given
from hypothesis import strategies as st

from vulcan.masking import Masker


def masked(secrets, *pieces, close=True):
    shown = bytearray()
    masker = Masker(secrets, lambda _, data: shown.extend(data))
    for piece in pieces:
        masker.write("stdout", piece)
    if close:
        masker.close(cut_short=False)
    return bytes(shown)


@given(st.lists(st.text("ab", max_size=5), max_size=3), st.lists(st.text("abc", max_size=6).map(str.encode)))
def test_where_the_output_is_cut_makes_no_difference(secrets, pieces):
    shown = masked(secrets, *pieces)
    assert shown == masked(secrets, b"".join(pieces))
    assert not [secret for secret in secrets if secret and secret.encode() in shown]


def test_only_what_could_begin_a_secret_is_held_back():
    assert masked(["secret"], b"prompt> ", close=False) == b"prompt> "
    assert (masked(["secret"], b"a sec", close=False), masked(["secret"], b"a sec")) == (b"a ", b"a sec")


def test_a_secret_of_several_lines_is_masked_however_its_lines_end():
    secret = "first line of it\nsecond line of it\n"
    assert masked([secret], secret.replace("\n", "\r\n").encode()) == b"***\r\n***\r\n"
    assert masked([secret], json.dumps(secret).encode()) == b'"***"'


def test_a_short_secret_does_not_damage_files():
    assert Masker(["1", "long enough"], print).file(b"1 long enough") == b"1 ***"
