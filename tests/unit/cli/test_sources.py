import click
import pytest

from vulcan.cli.sources import decode

TEXT = "print('žluť')\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_reads_the_same_in_any_unicode_encoding(encoding):
    assert decode(TEXT.encode(encoding), "f") == TEXT


def test_python_may_declare_its_encoding():
    source = f"# coding: cp1250\n{TEXT}"
    assert decode(source.encode("cp1250"), "f", python=True) == source


@pytest.mark.parametrize("python", [False, True])
def test_an_undeclared_code_page_is_not_guessed(python):
    with pytest.raises(click.ClickException, match="f is not UTF-8: line 2 has the byte 0x9e"):
        decode(f"\n{TEXT}".encode("cp1250"), "f", python=python)
