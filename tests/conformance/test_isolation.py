"""A program sees nothing of the host or of other runs. Each probe aims only at what the test set up."""

import errno
import json
import socket
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests.support.server import HOST_SECRET

# On the host, a machine that runs `sleep` from Bash has processes with these names.
PROCESS_NAMES = {"jail": ("sleep", "bash"), "gvisor": ("exe", "monitor"), "microvm": ("qemu-system-x86_64",)}


def host_paths(place, directory):
    """Return some paths that exist on the host."""
    (directory / "canary").write_text("host")
    directory.chmod(0o755)
    paths = (directory / "canary", place.server.data, __file__, Path(sys.prefix, "pyvenv.cfg"))
    return [str(path) for path in paths]


@pytest.mark.walls
def test_no_host_file_is_visible(python, directory):
    code = """
import json, os, sys
roots = ['', '/proc/1/root', '/proc/self/root', '/workspace/../..']
print([root + path for root in roots for path in json.load(open('paths')) if os.path.exists(root + path)])
"""
    paths = [*host_paths(python, directory), str(Path.home()), "/home", "/var", "/etc/shadow"]
    assert python.prints(code, files={"paths": json.dumps(paths)}) == "[]\n"


def test_node_sees_no_host_file_or_variable(node, directory):
    code = "console.log(process.argv.slice(2).filter(require('fs').existsSync), process.env.HOST_SECRET)"
    assert node.prints(code, args=host_paths(node, directory)) == "[] undefined\n"


def test_no_host_variable_is_visible(bash):
    printed = bash.prints("env; cat /proc/[0-9]*/environ 2>/dev/null | tr '\\0' '\\n'; true")
    assert "HOME=/workspace" in printed
    assert HOST_SECRET not in printed
    assert "VULCAN_" not in printed


def test_the_servers_packages_cannot_be_imported(python):
    names = ["vulcan", "vulcan_events", "nats", "msgspec", "wasmtime", "guest", "yaml"]
    assert python.prints(f"from importlib.util import find_spec\nprint(list(filter(find_spec, {names})))") == "[]\n"


@pytest.fixture
def listener():
    """Yield a port that listens on the host's loopback, and check afterwards that nothing has connected."""
    with socket.create_server(("127.0.0.1", 0)) as tcp:
        tcp.setblocking(False)
        yield tcp.getsockname()[1]
        with pytest.raises(BlockingIOError):
            tcp.accept()


@pytest.mark.walls
def test_a_listener_on_the_host_cannot_be_reached(python, listener, directory):
    code = """
import socket, sys
print(socket.socket().connect_ex(('127.0.0.1', int(sys.argv[1]))) != 0)
print(socket.socket(socket.AF_UNIX).connect_ex('\\0' + sys.argv[2]) != 0)
print([name for _, name in socket.if_nameindex()])
"""
    with socket.socket(socket.AF_UNIX) as abstract:
        abstract.bind(f"\0{directory}")
        abstract.listen()
        assert python.prints(code, args=[str(listener), str(directory)]) == "True\nTrue\n['lo']\n"


def test_node_cannot_reach_a_listener_on_the_host(node, listener):
    code = f"require('net').connect({listener}, '127.0.0.1').on('error', (error) => console.log(error.code))"
    assert node.prints(code) == "ECONNREFUSED\n"


def test_a_program_has_a_loopback_of_its_own(python):
    code = """
import socket
server = socket.create_server(('localhost', 8123))
socket.create_connection(('localhost', 8123)).send(b'hi')
print(server.accept()[0].recv(2))
"""
    assert python.prints(code) == "b'hi'\n"


def test_nothing_of_an_earlier_or_a_concurrent_run_is_visible(python):
    leave = """
import pty, socket, time
for place in ('/workspace', '/tmp', '/dev/shm'): open(place + '/mark', 'w').close()
kept = socket.create_server(('127.0.0.1', 8124)), pty.openpty()
print('ready'); time.sleep({})
"""
    look = """
import os, socket
print(*(sorted(os.listdir(place)) for place in ('/workspace', '/tmp', '/dev/shm', '/dev/pts')))
print(socket.socket().connect_ex(('127.0.0.1', 8124)) != 0, sum(name.isdigit() for name in os.listdir('/proc')) <= 2)
print('LEFT' in os.environ)
"""
    python.prints(leave.format(0), env={"LEFT": "1"})
    other = python.queue(leave.format(60), env={"LEFT": "1"})
    python.server.until_printed(other, "ready")
    try:
        assert python.prints(look) == "['main.py', 'out'] [] [] ['ptmx']\nTrue True\nFalse\n"
    finally:
        python.server.http.delete(f"/v1/workloads/{other}")


def test_only_the_scratch_directories_are_writable(bash):
    places = "/ /usr /usr/bin /usr/local/bin /etc /dev /opt /opt/guest /workspace /tmp /dev/shm"
    code = f"pwd; for place in {places}; do touch $place/x 2>/dev/null && echo $place; done"
    assert bash.prints(code) == "/workspace\n/workspace\n/tmp\n/dev/shm\n"


@pytest.mark.walls
def test_a_program_has_no_privilege_and_cannot_gain_one(python):
    code = """
import ctypes, os
status = dict(line.split(':', 1) for line in open('/proc/self/status'))
print(os.getuid(), [int(status[name], 16) for name in ('CapEff', 'CapPrm')], len(os.listdir('/proc/self/fd')))
libc = ctypes.CDLL(None)
PR_GET_NO_NEW_PRIVS = 39
no_new_privileges = libc.prctl(PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0)
print(libc.mount(b'x', b'/tmp', b'tmpfs', 0, None), libc.chroot(b'/tmp'), libc.setuid(0), no_new_privileges)
"""
    assert python.prints(code) == "1000 [0, 0] 4\n-1 -1 -1 1\n"


def test_a_program_finds_no_clone3_although_its_warm_parent_has_it(servers):
    code = "import ctypes; ctypes.CDLL(None, use_errno=True).syscall(435, 0, 0); print(ctypes.get_errno())"
    assert servers("own").run("python", code, isolation="jail")["stdout"] == f"{errno.ENOSYS}\n"


def test_the_jail_filters_system_calls(servers):
    code = """
import ctypes, resource, socket
libc = ctypes.CDLL(None)
CLONE_NEWUSER = 0x10000000
IO_URING_SETUP = 425
ring = libc.syscall(IO_URING_SETUP, 1, bytes(120))
print(libc.unshare(CLONE_NEWUSER), libc.ptrace(0, 0, 0, 0), ring, libc.klogctl(10, None, 0))
print([libc.socket(family, socket.SOCK_STREAM, 0) for family in (socket.AF_VSOCK, socket.AF_ALG, socket.AF_PACKET)])
print(libc.prlimit(1, resource.RLIMIT_NOFILE, bytes(16), None), libc.setpriority(0, 1, 19))
"""
    assert servers("own").run("python", code, isolation="jail")["stdout"] == "-1 -1 -1 -1\n[-1, -1, -1]\n-1 -1\n"


def test_a_program_cannot_disturb_the_agent(bash):
    code = """exec 2>/dev/null
        for name in KILL STOP TERM INT; do kill -$name 1; done
        for path in /proc/1/fd/{0..9} /proc/1/mem; do
            # An old gVisor lets it reach the other ends of its own standard streams.
            [ -p $path -a -O $path ] || { (: >>$path) && echo $path; }
        done; echo alive"""
    assert bash.prints(code) == "alive\n"


def test_neither_a_program_nor_its_monitor_is_root_on_the_host(bash):
    server = bash.server
    workload_id = bash.queue("echo up; exec sleep 7103")
    server.until_printed(workload_id, "up")
    owners = set()
    for process in server.process.children(recursive=True):
        with suppress(psutil.Error):
            if process.name() in PROCESS_NAMES[bash.isolation]:
                owners.update(process.uids())
    server.http.delete(f"/v1/workloads/{workload_id}")
    assert owners
    assert 0 not in owners
