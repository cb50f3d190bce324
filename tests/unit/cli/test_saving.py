import pytest

from vulcan import VulcanError
from vulcan.cli.saving import save


@pytest.mark.parametrize("name", ["a/b", "../a/b", "/a/b", "//a/b", "a/../../b", "./a//b"])
def test_a_name_cannot_lead_out_of_the_directory(directory, name):
    save(directory / "deep/out", name, b"saved")
    assert [path for path in directory.rglob("*") if path.is_file()] == [directory / "deep/out/a/b"]


@pytest.mark.parametrize("name", ["", ".", "..", "/", "a\0b", "folder/new", "folder/more/new", "file", "dangling"])
def test_a_name_of_no_file_or_through_a_link_is_refused(directory, name):
    out = directory / "out"
    outside = directory / "outside"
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
