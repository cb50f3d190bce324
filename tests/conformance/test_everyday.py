"""What ordinary programs expect of an ordinary Linux host."""

import os

import pytest

from tests.support import system

DEEP_RECURSION = """
int f(int n) { volatile char b[64]; b[0] = 1; return n ? f(n - 1) + b[0] : 0; }
int main() { return f(500000) != 500000; }
"""


def test_libraries_find_their_tables_in_etc(python):
    code = """
import mimetypes, os, socket
print(socket.getservbyname('http'), socket.getprotobyname('tcp'), 'ID=' in open('/etc/os-release').read())
print(sorted({'pip.conf', 'npmrc', 'gitconfig', 'apt', 'ssh', 'machine-id'} & set(os.listdir('/etc'))))
"""
    assert python.prints(code) == "80 6 True\n[]\n"


def test_pythons_input_is_a_file_without_a_name(python):
    code = """
import mmap, os, sys
print(os.fstat(0).st_size, mmap.mmap(0, 0, prot=mmap.PROT_READ)[:], os.listdir('/tmp'))
print(repr(sys.stdin.read()), sys.stdin.seek(0), repr(input()), sys.stdin.name, repr(open('/dev/stdin').read(1)))
"""
    assert python.prints(code, input="a\r\nb") == "4 b'a\\r\\nb' []\n'a\\r\\nb' 0 'a\\r' <stdin> 'a'\n"


def test_nodes_input_is_a_file_that_its_children_inherit_and_it_sees_one_processor(node):
    code = """
const inherited = require('child_process').execFileSync('cat', {stdio: ['inherit', 'pipe', 'inherit']});
const os = require('os');
console.log(require('fs').fstatSync(0).size, String(inherited), os.cpus().length, os.availableParallelism());
"""
    assert node.prints(code, input="abc") == "3 abc 1 1\n"


def test_a_commands_input_is_a_file_unless_it_would_fill_the_disk(bash):
    code = "stat --dereference --format=%F /dev/stdin; wc -c"
    assert bash.prints(code, input="abc") == "regular file\n3\n"
    assert bash.prints(code, input="x" * 9_000_000) == "fifo\n9000000\n"


def test_a_program_sees_as_many_processors_as_its_limit(python):
    code = """
import os
print(os.cpu_count(), len(os.sched_getaffinity(0)), open('/proc/cpuinfo').read().count('processor\\t'), flush=True)
os.system('nproc')
"""
    assert python.prints(code) == "1 1 1\n1\n"


@pytest.mark.hosts_system
def test_a_program_with_more_processors_sees_more(bash):
    count = min(2, len(os.sched_getaffinity(0)))
    assert bash.prints("nproc; getconf _NPROCESSORS_ONLN", resources={"cpus": count}) == f"{count}\n{count}\n"


def test_gnus_options_of_stat_and_ls_work(bash):
    assert bash.prints("printf abc >f; stat --format=%s f; ls -I main.sh -I out") == "3\nf\n"


@pytest.mark.hosts_system
def test_an_unlimited_stack_is_large(bash):
    system.require("compiler")
    code = "cc deep.c && ulimit -s unlimited && ./a.out && echo deep"
    assert bash.prints(code, files={"deep.c": DEEP_RECURSION}) == "deep\n"


@pytest.mark.hosts_system
@pytest.mark.one_server
def test_the_tools_on_the_path_work(bash):
    system.require("java", "fonts")
    code = """
pip --version | cut -c1-3
npm --version | grep -c '^[0-9]'
echo 'class A { public static void main(String[] a) { System.out.println(6 * 7); } }' >A.java && javac A.java && java A
fc-match --format='%{fontformat}\\n' sans
"""
    resources = {"mem_mb": 1024, "timeout_s": 200}
    assert bash.prints(code, resources=resources) == "pip\n1\n42\nTrueType\n"


AS_FILES = {
    "python": (
        """
import multiprocessing, sibling, traceback
def square(n): return n * n
if __name__ == '__main__':
    with multiprocessing.get_context('spawn').Pool(1) as pool:
        print(pool.map(square, [sibling.N]))
    try: 1 / 0
    except Exception: print('try: 1 / 0' in traceback.format_exc())
""",
        "[49]\nTrue\n",
    ),
    "node": (
        "if (require.main === module) { console.log(require('./sibling.json') + 'x'.repeat(1e6)); process.exit(0) }",
        "7" + "x" * 1_000_000 + "\n",
    ),
    "bash": ('[ "${BASH_SOURCE[0]}" = "$0" ] && cat "$(dirname "$0")/sibling.json"; cat; echo', "7\n"),
}


@pytest.mark.hosts_system
@pytest.mark.parametrize("runtime", AS_FILES)
def test_code_in_a_sandbox_is_the_program_that_it_is_in_a_workload(bash, runtime):
    code, expected = AS_FILES[runtime]
    files = {"sibling.py": "N = 7", "sibling.json": "7"}
    workload = bash.server.run(runtime, code, isolation=bash.isolation, files=files)
    with bash.sandbox() as box:
        for name, text in files.items():
            box.put(f"/workspace/{name}", text.encode())
        ran = box.ok("POST", "/exec/code", json={"runtime": runtime, "code": code, "timeout_ms": 100_000})
        left = box.prints("ls -A -I __pycache__")
    assert (ran["stdout"], ran["stderr"]) == (workload["stdout"], workload["stderr"]) == (expected, "")
    assert left == "out\nsibling.json\nsibling.py\n"


@pytest.mark.hosts_system
def test_code_runs_in_a_directory_that_cannot_take_its_file_but_not_in_one_that_is_absent(bash):
    def run_in(directory):
        return box.ok("POST", "/exec/code", json={"runtime": "bash", "code": "pwd", "cwd": directory})

    with bash.sandbox() as box:
        assert run_in("/usr")["stdout"] == "/usr\n"
        assert run_in("/workspace/absent")["exit_code"] != 0
        assert box.prints("ls -A /tmp /workspace") == "/tmp:\n\n/workspace:\nout\n"
