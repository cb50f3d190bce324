"""A program that is forked from a warm interpreter behaves as `python main.py` does."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

WARM = {}
# A variable that the interpreter reads at start-up makes it start cold.
COLD = {"PYTHONDONTWRITEBYTECODE": "1"}
# Each case is a program, and a part of what it must print.
PROGRAMS = {
    "finalizer": ("class A:\n    def __del__(self): print('last')\na = A()", "last"),
    "frozen file": ("import gc; kept = open(1, 'w', closefd=False); kept.write('last'); gc.freeze()", "last"),
    "generator": ("def g():\n    try: yield\n    finally: print('last')\nkept = g(); next(kept)", "last"),
    "buffered": ("import sys; sys.stdout.reconfigure(write_through=False); print('last', end='')", "last"),
    "printed by C": ("import ctypes; ctypes.CDLL(None).printf(b'last')", "last"),
    "no globals": ("import sys; print('last'); leave = sys.exit; del __file__; leave(3)", "last"),
    "main module": (
        "import sys, __main__\nprint(__name__, __file__, __spec__, sys.argv, sys.path, vars(__main__) is globals())",
        "__main__ /workspace/main.py None ['main.py', '-x'] ['/workspace'",
    ),
    "stack": ("import sys\nprint(sys._getframe().f_back, sys.getrecursionlimit())", "None 1000"),
    "traceback": ("def f():\n    return 1 / 0\nf()", '"/workspace/main.py", line 2, in f\n    return 1 / 0'),
    "syntax error": ("print(1)\nif", "SyntaxError"),
    "NUL in a message": ("raise ValueError('a\\0b')", "a\0b"),
    "exit message": ("import sys; sys.exit('why')", "why"),
    "interrupt": ("import os, time; os.kill(os.getpid(), 2); time.sleep(9)", "KeyboardInterrupt"),
    "shutdown order": (
        "import atexit, threading, time\n"
        "class Last:\n    def __del__(self): print('del')\n"
        "last = Last(); atexit.register(print, 'atexit')\n"
        "threading.Thread(target=lambda: (time.sleep(0.1), print('thread'))).start()",
        "thread\natexit\ndel\n",
    ),
    "signals": (
        "import signal as s\nprint(*map(s.getsignal, (s.SIGCHLD, s.SIGPIPE)), s.set_wakeup_fd(-1), s.getsignal(2))",
        "0 1 -1 <built-in function default_int_handler>",
    ),
    "streams": ("import sys\nprint(sys.stdin.read(), sys.stdout.encoding, sys.stdin.isatty())", "ž utf-8 False"),
    "asyncio and subprocess": (
        "import asyncio, sys\nasync def main():\n"
        "    await (await asyncio.create_subprocess_exec(sys.executable, '-c', 'print(3)')).wait()\n"
        "asyncio.run(main())",
        "3\n",
    ),
    "multiprocessing": (
        "import multiprocessing as m\ndef twice(n): return 2 * n\nif __name__ == '__main__':\n"
        "    for method in ('fork', 'spawn'):\n"
        "        with m.get_context(method).Pool(2) as pool: print(pool.map(twice, [1, 2]))",
        "[2, 4]\n[2, 4]\n",
    ),
    "unittest": (
        "import io, unittest\nclass T(unittest.TestCase):\n    def test(self): print('found')\n"
        "unittest.main(argv=['t'], testRunner=unittest.TextTestRunner(io.StringIO()))",
        "found",
    ),
    "declared encoding": ("\ufeff# -*- coding: latin-1 -*-\r\nprint('é語')\r\n", "é語"),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_warm_and_cold_python_agree(python, name):
    code, expected = PROGRAMS[name]

    def run(env):
        return python(code, args=["-x"], input="ž", env=env)

    with ThreadPoolExecutor() as pool:
        warm, cold = pool.map(run, (WARM, COLD))
    assert expected in warm["stdout"] + warm["stderr"]
    for field in ("stdout", "stderr", "exit_code", "signal"):
        assert warm[field] == cold[field]


def test_the_users_modules_come_first(python):
    names = ["json", "enum", "typing", "ctypes", "random", "guest"]
    code = f"print([__import__(name).MINE for name in {names}])"
    assert python.prints(code, files={f"{name}.py": "MINE = 1" for name in names}) == "[1, 1, 1, 1, 1, 1]\n"


def test_each_run_has_fresh_randomness(python):
    code = "import os, random, uuid; print(random.random(), os.urandom(8).hex(), uuid.uuid4())"
    values = set()
    for _ in range(3):
        values.update(python.prints(code).split())
    assert len(values) == 9


def test_the_clock_is_right(python):
    before = time.time()
    assert before - 1 < float(python.prints("import time; print(time.time())")) < time.time() + 1


def test_variables_that_python_reads_at_start_up_take_effect(python):
    code = "import sys, time; print(sys.flags.hash_randomization, time.tzname[0])"
    assert python.prints(code, env={"PYTHONHASHSEED": "0", "TZ": "XYZ-3"}) == "0 XYZ\n"


def test_a_file_left_open_is_flushed_at_exit(python):
    workload = python("kept = open('out/note', 'w'); kept.write('written'); cycle = lambda: 0")
    assert python.server.http.get(f"/v1/workloads/{workload['id']}/artifacts/note").text == "written"


def test_the_entry_file_may_come_among_the_files(python):
    assert python.prints(None, files={"main.py": "import pkg.part", "pkg/part.py": "print('part')"}) == "part\n"
