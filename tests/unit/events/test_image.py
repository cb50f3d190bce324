import pytest

from vulcan_events.image import BadReference, canonical

DIGEST = "@sha256:" + "0" * 64


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("alpine", "docker.io/library/alpine:latest"),
        ("team/app:1.0-B", "docker.io/team/app:1.0-B"),
        ("localhost/a", "localhost/a:latest"),
        (f"Registry.Test:5000/a/b:1{DIGEST}", f"registry.test:5000/a/b{DIGEST}"),
        ("dir:tmp", "docker.io/library/dir:tmp"),
    ],
)
def test_a_reference_is_spelled_out(given, meant):
    assert canonical(given) == canonical(meant) == meant


@pytest.mark.parametrize(
    "given",
    [
        "/etc",
        "./a",
        "a/../b",
        "oci:/tmp/a",
        "docker://a",
        "docker-archive:a.tar/b",
        "-a",
        "A",
        "a b",
        "a\n",
        "u@h.test/a",
    ],
)
def test_a_path_or_a_transport_is_no_reference(given):
    with pytest.raises(BadReference):
        canonical(given)
