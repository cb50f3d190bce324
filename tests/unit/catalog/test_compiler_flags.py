"""Which flags a request may give a compiler."""

import shlex

import pytest

from vulcan import catalog


@pytest.mark.parametrize(
    ("runtime", "flags"),
    [
        ("cpp", "-O0 -std=c++17 -Wall -Wno-unused -Werror=vla -DONLINE_JUDGE -D 'A=1 + 2' -I include -lm -pthread"),
        ("c", "-g -fsanitize=address,undefined -fno-sanitize-recover=all -fwrapv -fmax-errors=3 -march=native -static"),
        ("rust", "--edition 2018 -C opt-level=0 -Coverflow-checks=on -D warnings --cfg 'feature=\"x\"'"),
        ("java", "-Xlint:all,-serial -Werror --release 11 -source 8 -g:lines"),
        ("typescript", "--target es2017 --experimentalDecorators --useDefineForClassFields false"),
    ],
)
def test_the_usual_flags_are_allowed(runtime, flags):
    assert catalog.runtime(runtime).compiler_flags.first_refused(shlex.split(flags)) is None


@pytest.mark.parametrize(
    ("runtime", "flag"),
    [
        *(("cpp", flag) for flag in ("-fplugin=./a.so", "-wrapper", "-B.", "-specs=a", "@more", "-Wl,-plugin,a.so")),
        *(("cpp", flag) for flag in ("-fmodule-mapper=|sh", "-Wp,-fplugin=a", "-Xlinker", "-o", "-O2 -Wall", "")),
        *(("cpp", flag) for flag in ("-O2\n-O3", "-I", "other.cpp", "-fuse-ld=a", "--sysroot=.")),
        *(("rust", flag) for flag in ("-Clinker=./a", "-Clink-arg=-B.", "--extern", "-L.", "@more", "-Zanything")),
        *(("java", flag) for flag in ("-processor", "-Xplugin:A", "-J-javaagent:a.jar", "@more", "-proc:full")),
        ("typescript", "--strict"),
    ],
)
def test_a_flag_that_could_run_code_or_would_do_nothing_is_refused(runtime, flag):
    assert catalog.runtime(runtime).compiler_flags.first_refused([flag]) == flag
