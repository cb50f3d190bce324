"""Workloads, sandboxes and services that run in OCI images, which the tests build themselves."""

import pytest

from tests.support.images import Link, base_layer, convert, write_layout
from tests.support.services import Services

# A name that starts with ".wh." is a whiteout: it hides a file, or a whole directory's content, of a lower layer.
UPPER = {"data/.wh.gone": b"", "data/opaque/.wh..wh..opq": b"", "data/opaque/new": b"", "data/kept": b"upper"}
LOWER = {"data/gone": b"", "data/kept": b"lower", "data/opaque/old": b""}
LONG_LIVED = {"Env": ["WORD=image"], "User": "app", "WorkingDir": "/tmp", "Cmd": ["sh", "-c", "echo $WORD; sleep 9000"]}


@pytest.fixture
def imported(oci, request):
    """Return a function that imports an image of some layers and a configuration, and returns its name."""
    place = oci.server.directory / request.node.name.partition("@")[0]

    def import_image(*layers, **config):
        earlier_images = list(place.glob("*"))
        layout = write_layout(place / str(len(earlier_images)), [base_layer(), *layers], **config)
        oci.server.operate("images", "import", layout, f"test:{layout.name}")
        return f"test:{layout.name}"

    return import_image


@pytest.mark.walls
def test_an_images_entrypoint_cmd_env_user_and_workdir_are_honoured(oci, imported):
    script = 'echo "$0 $* $WORD $OTHER $HOME $PYTHONUNBUFFERED"; id -u; id -g; pwd'
    config = {"Entrypoint": ["sh", "-c", script], "Cmd": ["cmd"], "Env": ["WORD=a=b", "OTHER=image"]}
    image = imported(**config, User="app", WorkingDir="/srv/made")
    assert oci.prints(None, image=image, env={"OTHER": "mine"}) == "cmd  a=b mine /home/app \n1234\n4321\n/srv/made\n"
    assert oci.prints(None, image=image, args=["x", "y"]).startswith("x y ")
    assert oci.prints(None, image=image, command=["echo", "a"], args=["b"]) == "a b\n"


@pytest.mark.parametrize(("user", "ids"), [("", "0 0"), ("77", "77 0"), ("77:88", "77 88"), ("app:staff", "1234 50")])
def test_any_user_has_the_usual_machine(oci, imported, user, ids):
    command = "echo $(id -u) $(id -g); cat - given >out/a; cat /dev/null >/tmp/t >/dev/shm/s; touch /x 2>&- || pwd"
    workload = oci(None, image=imported(User=user), command=command, input="in ", files={"given": "file"})
    assert (workload["stdout"], workload["stderr"]) == (f"{ids}\n/workspace\n", "")
    assert oci.server.http.get(f"/v1/workloads/{workload['id']}/artifacts/a").text == "in file"


def test_whiteouts_apply_and_the_hosts_system_is_absent(oci, imported):
    printed = oci.prints(None, image=imported(LOWER, UPPER), command="cd /data; echo * opaque/* /*; cat kept")
    assert printed == "kept opaque opaque/new /bin /data /dev /etc /proc /tmp /workspace\nupper"


def test_a_layer_cannot_write_outside_its_image(oci, imported, directory):
    (directory / "victim").write_text("whole")
    links = {"way": Link(directory), "workspace": Link(directory), "work": Link(directory)}
    through = {"way/planted": b"", "way/.wh.victim": b"", f"{'../' * 12}{directory}/climbed": b""}
    image = imported(links, through, WorkingDir="/work/made")
    oci(None, image=image, command="touch /workspace/ran")
    assert {path.name: path.read_text() for path in directory.iterdir()} == {"victim": "whole"}


def test_limits_and_failures_are_named_as_elsewhere(oci, imported):
    image = imported()
    assert oci(None, image=image, command="sleep 60", resources={"timeout_s": 1})["reason"] == "timeout"
    assert oci(None, image=image, command="x=x; while :; do x=$x$x; done", resources={"mem_mb": 64})["reason"] == "oom"
    assert oci(None, image=image, command=["absent"])["exit_code"] == 127


@pytest.mark.parametrize(
    ("config", "cause"),
    [({}, "give a `command`"), ({"User": "nobody", "Cmd": ["id"]}, "'nobody'")],
    ids=["no_command", "unknown_user"],
)
def test_an_image_that_cannot_be_started_fails_in_setup(oci, imported, config, cause):
    workload = oci(None, image=imported(**config))
    assert workload["reason"] == "setup"
    assert cause in workload["error"]


def test_archives_are_imported_listed_and_removed(oci):
    server = oci.server
    layout = write_layout(server.directory / "archived", [base_layer()], Cmd=["echo", "archived"])
    before = set(server.directory.glob("cache/store/images/sha256-*"))
    for transport in ("docker-archive", "oci-archive"):
        convert(layout, f"{transport}:{server.directory}/saved.tar")
        archive = (server.directory / "saved.tar").rename(server.directory / "a: b.tar")
        server.operate("images", "import", archive, transport)
        workload = server.run("oci", None, image=transport)
        assert (workload["stdout"], workload["isolation"]) == ("archived\n", "gvisor")
        assert workload["image"] in server.operate("images", "list")
        assert workload["image"] in server.get("/v1/nodes")["nodes"][0]["images"]
        server.operate("images", "remove", transport)
    assert set(server.directory.glob("cache/store/images/sha256-*")) <= before


def test_a_file_that_is_no_archive_is_refused(oci):
    refused = oci.server.command("images", "import", oci.server.directory / "server.log", "nonsense")
    assert refused.returncode == 1
    assert "docker-archive" in refused.stderr
    assert "Traceback" not in refused.stderr


def test_a_sandbox_can_be_made_of_an_image(oci, imported):
    with oci.sandbox(image=imported(**LONG_LIVED)) as box:
        box.put("/tmp/given", b"file\n")
        assert box.prints("echo $WORD $(id -u) $PWD; cat given; rm given") == "image 1234 /tmp\nfile\n"
        with box.terminal("command=tty") as terminal:
            terminal.expect("/dev/pts/")


def test_a_service_can_be_made_of_an_image(oci, imported):
    services = Services(oci.server, "of-an-image")
    services.deploy("a", None, "oci", image=imported(**LONG_LIVED))
    services.until_printed("a", "image")
    services.delete_all()
