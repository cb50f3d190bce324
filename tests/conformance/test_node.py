"""A program in a process that was started early behaves as `node main.js` does."""

from concurrent.futures import ThreadPoolExecutor

import pytest

WARM = {"WORD": "word"}
# A variable that Node reads at start-up makes it start cold.
COLD = WARM | {"NODE_NO_READLINE": "1"}
# Each case is a program, and a part of what it must print.
PROGRAMS = {
    "main module": (
        "console.log(require.main === module, __filename, process.argv.slice(2), Object.keys(require.cache))",
        "true /workspace/main.js [ '-x' ] [ '/workspace/main.js' ]",
    ),
    "standard library": ("console.log(require('node:crypto').createHash('md5').digest('hex'))", "d41d8cd9"),
    "ES module": (
        "import { name } from './lib.mjs';\nconsole.log(await Promise.resolve(name), import.meta.url)",
        "lib file:///workspace/main.js",
    ),
    "own package": ("console.log(require('mine'), process.env.WORD)", "mine word"),
    "stack": ("function f() { throw new Error('boom') }\nf()", "at f (/workspace/main.js:1:22)"),
    "syntax error": ("let let", "SyntaxError"),
    "late rejection": ("setTimeout(() => Promise.reject(new Error('after')), 5)", "Error: after"),
    "exit handler": ("process.on('exit', (code) => console.log('bye', code)); process.exitCode = 4", "bye 4"),
    "before exit": ("process.once('beforeExit', () => setTimeout(() => console.log('late'), 1))", "late"),
    "exit handler after success": ("process.on('exit', () => console.log('bye'))", "bye"),
    "stdin": ("process.stdin.on('data', (data) => console.log(`<${data}>`))", "<ž>"),
    "worker and child": (
        "const { Worker, isMainThread } = require('worker_threads');\n"
        "if (process.send) console.log('child');\nelse if (!isMainThread) console.log('worker');\n"
        "else new Worker(__filename).on('exit', () => require('child_process').fork(__filename));",
        "worker\nchild\n",
    ),
}
FILES = {"lib.mjs": "export const name = 'lib'", "node_modules/mine/index.js": "module.exports = 'mine'"}


@pytest.mark.parametrize("name", PROGRAMS)
def test_warm_and_cold_node_agree(node, name):
    code, expected = PROGRAMS[name]

    def run(env):
        return node(code, args=["-x"], input="ž", files=FILES, env=env)

    with ThreadPoolExecutor() as pool:
        warm, cold = pool.map(run, (WARM, COLD))
    assert expected in warm["stdout"] + warm["stderr"]
    for field in ("stdout", "stderr", "exit_code"):
        assert warm[field] == cold[field]


def test_output_is_not_lost_at_process_exit(node):
    assert len(node.prints("console.log('x'.repeat(1e6)); process.exit(0)")) == 1_000_001


def test_each_run_has_fresh_randomness_and_globals(node):
    code = "console.log(Math.random(), globalThis.left); globalThis.left = 1"
    printed = {node.prints(code) for _ in range(3)}
    assert len(printed) == 3
    assert all(text.endswith("undefined\n") for text in printed)


def test_a_busy_loop_stops_at_its_deadline(node):
    workload = node("console.log('looping'); while (true);", resources={"timeout_s": node.ample_limit_s})
    assert (workload["reason"], workload["stdout"]) == ("timeout", "looping\n")


def test_garbage_is_collected_but_a_leak_is_out_of_memory(node):
    churn = "const kept = []; for (let n = 0; n < 250; n++) kept[n % {}] = new Array(1e5).fill(n)"
    assert node(churn.format(20), resources={"mem_mb": 128})["status"] == "completed"
    assert node(churn.format(250), resources={"mem_mb": 128})["reason"] == "oom"


def test_an_await_that_never_ends_is_a_failure(node):
    assert node("import 'node:fs'; await new Promise(() => {})")["exit_code"] == 13
