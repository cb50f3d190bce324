"""The files that a workload is given, and those that it leaves."""


def test_a_folder_that_is_too_deep_to_list_is_reported_and_the_other_artifacts_are_kept(server):
    code = "cd out; echo 1 >c; name=$(printf %0250d 0); for _ in {1..20}; do mkdir $name; cd $name; done; echo 1 >a"
    ran = server.run("bash", code)
    kept = [each["path"] for each in server.get(f"/v1/workloads/{ran['id']}/artifacts")["artifacts"]]
    assert kept == ["c"]
    assert ran["limits_reached"] == ["artifacts"]


def test_large_files_and_input_reach_the_program_whole_and_keep_their_modes(server):
    files = {"tool": "#!/bin/sh\nwc -c\n" + "#" * 600_000, "data": "ž" * 400_000}
    ran = server.run("bash", "./tool; cp data out/", files=files, input="x" * 700_000)
    copy = server.http.get(f"/v1/workloads/{ran['id']}/artifacts/data").content.decode()
    assert ran["stdout"] == "700000\n"
    # This is compared outside the assertion, so that a failure does not print the whole of both.
    is_whole = copy == files["data"]
    assert is_whole
