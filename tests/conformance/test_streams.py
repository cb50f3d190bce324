"""Input, output, files and exit status."""

import base64
import hashlib

import pytest


def test_every_line_of_a_long_output_arrives_in_order(python):
    workload = python("for n in range(7000): print(n)")
    assert (workload["stdout"], workload["truncated"]) == ("".join(f"{n}\n" for n in range(7000)), False)
    history = python.server.get(f"/v1/workloads/{workload['id']}/logs/history")["lines"]
    assert [(line["seq"], line["line"]) for line in history] == [(n, str(n)) for n in range(7000)]


def test_a_line_longer_than_a_nats_message_stays_one_line(python):
    workload = python("print('\\x01é' * 700_000)")
    [line] = python.server.get(f"/v1/workloads/{workload['id']}/logs/history")["lines"]
    assert workload["stdout"] == line["line"] + "\n" == "\x01é" * 700_000 + "\n"


def test_stdout_is_kept_byte_for_byte(python):
    workload = python("import sys; sys.stdout.buffer.write(bytes(range(256)) + 'ü🙂'.encode())")
    assert base64.b64decode(workload["output"]) == bytes(range(256)) + "ü🙂".encode()
    assert workload["stdout"].startswith("\0\x01")
    assert workload["stdout"].endswith("\ufffdü🙂")


def test_streams_stay_apart_and_an_exit_code_is_a_failure(bash):
    failed = bash("printf out; printf err >&2; exit 7")
    assert (failed["stdout"], failed["stderr"]) == ("out", "err")
    assert (failed["status"], failed["reason"], failed["exit_code"], failed["signal"]) == ("failed", "exit", 7, None)


def test_writing_to_stderr_is_no_failure(bash):
    warned = bash("echo careful > /dev/stderr")
    assert warned["stderr"] == "careful\n"
    assert (warned["status"], warned["reason"], warned["error"]) == ("completed", None, "")


def test_a_fatal_signal_is_named(bash):
    workload = bash("kill -SEGV $$")
    assert (workload["reason"], workload["signal"], workload["exit_code"]) == ("signal", "SIGSEGV", None)


@pytest.mark.parametrize(("given", "stdin"), [(None, ""), ("a\0ž\r\n", "a\0ž\r\n"), ({"b": [1, "é"]}, '{"b":[1,"é"]}')])
def test_input_is_stdin(bash, given, stdin):
    workload = bash("cat", input=given)
    assert workload["stdout"] == stdin
    assert workload["input_hash"] == (hashlib.sha256(stdin.encode()).hexdigest() if stdin else "")


def test_live_input_follows_the_input_until_it_is_closed(bash):
    server = bash.server
    workload_id = bash.queue("cat", input="first ", stdin="open", resources={"timeout_s": 100})
    server.until_printed(workload_id, "first")
    server.http.post(f"/v1/workloads/{workload_id}/input?close=true", content="second")
    workload = server.workload(workload_id, wait=100)
    assert (workload["status"], workload["stdout"]) == ("completed", "first second")


def test_large_input_is_delivered_or_may_be_ignored(bash):
    assert bash.prints("wc -c", input="x" * 3_000_000) == "3000000\n"
    assert bash.prints("echo ignored", input="x" * 3_000_000) == "ignored\n"


def test_files_arguments_and_environment_arrive_as_text(bash):
    files = {"a dir/ž $(id).txt": "text", "raw": {"base64": "AP8="}, "tool": "#!/bin/sh\necho ran", "empty": ""}
    code = 'cat "a dir"/* empty; od -An -tx1 raw; ./tool; printf "<%s>" "$@" "$QUOTE"'
    printed = bash.prints(code, files=files, args=["a b", "", "$HOME;*"], env={"QUOTE": "'\"\n="})
    assert printed == "text 00 ff\nran\n<a b><><$HOME;*><'\"\n=>"


@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_script_with_a_mark_and_foreign_line_ends_runs(bash, line_end):
    assert bash.prints(line_end.join(["\ufeffif true; then", "echo fine", "fi", ""])) == "fine\n"


def test_bash_behaves_as_in_a_shell(bash):
    code = "yes | head -1; cat <(echo sub); cat <<E\nhere\nE\necho 3 | awk '{print $1}'"
    assert bash.prints(code) == "y\nsub\nhere\n3\n"
    assert bash.prints("ls -d out; stat -c %s main.sh").startswith("out\n")
    missing = bash("no-such-tool")
    assert missing["exit_code"] == 127
    assert "not found" in missing["stderr"]


def test_regular_files_under_out_become_artifacts(bash):
    code = """cd out; mkdir deep; printf one > 'deep/ž #1?.txt '; head -c 2000000 /dev/zero > big; : > empty
        printf odd > $'\\xff'; ln -s /etc/passwd link; ln -s /etc linked; mkfifo fifo; exit 1"""
    workload = bash(code)
    base = f"/v1/workloads/{workload['id']}/artifacts"
    listed = {each["path"]: each["size"] for each in bash.server.get(base)["artifacts"]}
    assert listed == {"big": 2_000_000, "empty": 0, "deep/ž #1?.txt ": 3, "\\xff": 3}
    fetched = [bash.server.http.get(f"{base}/{path}").content for path in ("deep/ž %231%3F.txt%20", "big", "empty")]
    assert fetched == [b"one", bytes(2_000_000), b""]
