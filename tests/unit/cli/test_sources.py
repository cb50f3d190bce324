import click
import pytest

from vulcan.cli.sources import TextDecoder, decode

TEXT = "print('žluť')\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_reads_the_same_in_any_unicode_encoding(encoding):
    assert decode(TEXT.encode(encoding), "f") == TEXT


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_text_reads_the_same_a_byte_at_a_time(encoding):
    decoder = TextDecoder("f")
    pieces = [decoder.feed(bytes([byte]), final=False) for byte in "print('žluť')\r\n\r".encode(encoding)]
    assert "".join(pieces) == TEXT
    assert decoder.feed(b"", final=True) == "\r"


def test_a_short_line_is_not_held_back_and_an_error_counts_the_earlier_lines():
    decoder = TextDecoder("f")
    assert decoder.feed(b"y\n", final=False) == "y\n"
    with pytest.raises(click.ClickException, match="line 2 has the byte 0x9e"):
        decoder.feed(b"\x9e", final=False)


def test_python_may_declare_its_encoding():
    source = f"# coding: cp1250\n{TEXT}"
    assert decode(source.encode("cp1250"), "f", python=True) == source


@pytest.mark.parametrize("python", [False, True])
def test_an_undeclared_code_page_is_not_guessed(python):
    with pytest.raises(click.ClickException, match="f is not UTF-8: line 2 has the byte 0x9e"):
        decode(f"\n{TEXT}".encode("cp1250"), "f", python=python)
