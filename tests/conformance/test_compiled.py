"""C, C++, Java, Rust and TypeScript on every backend that can hold them.

Each program here does several things, since every build and every machine takes time. What does not depend on the
backend is in tests/e2e/executor/test_languages.py.
"""

import pytest

pytestmark = pytest.mark.one_server

# It recurses through about 40 MB of stack, which is five times the usual limit.
C = r"""
#include <math.h>
#include <stdio.h>
#include "parts/twice.h"
long deep(long n) { volatile char pad[64] = {0}; return n ? deep(n - 1) + 1 + pad[0] : 0; }
int main(int count, char **words) {
    double given;
    scanf("%lf", &given);
    printf("%s %s %g %d %ld\n", words[1], WORD, sqrt(given), twice(21), deep(400000));
}
"""
CPP = r"""
#include <iostream>
#include <thread>
long deep(long n) { volatile char pad[64] = {0}; return n ? deep(n - 1) + 1 + pad[0] : 0; }
int main() {
    try { throw std::string("thrown"); } catch (const std::string &word) { std::cout << word << ' '; }
    std::jthread([] { std::cout << "threaded "; }).join();
    std::cout << deep(400000);
}
"""
JAVA = r"""
package school.task;
import java.util.*;
// public class Decoy { public static void main(String[] a) {} }
class First { String text = "public class Another {"; }
public class AnyName {
    static int deep(int n) { return n == 0 ? 0 : deep(n - 1) + 1; }
    public static void main(String[] words) {
        System.out.println(words[0] + " " + new Scanner(System.in).next() + " " + Part.WORD + " " + deep(400000));
    }
}
"""
RUST = r"""
mod part;
fn deep(n: u64) -> u64 {
    let pad = [0u8; 64];
    if n == 0 { 0 } else { deep(n - 1) + 1 + unsafe { std::ptr::read_volatile(&pad) }[0] as u64 }
}
fn main() {
    let mut line = String::new();
    std::io::stdin().read_line(&mut line).unwrap();
    println!("{} {line} {} {}", std::env::args().nth(1).unwrap(), part::WORD, deep(200000));
}
"""
TYPESCRIPT = """
import * as fs from "fs";
import { Shape, Colour } from "./parts/shapes";
const deep = (n: number): number => (n === 0 ? 0 : deep(n - 1) + 1);
const shape: Shape = { colour: Colour.Green };
console.log(process.argv[2], fs.readFileSync(0, "utf8"), Colour[shape.colour], deep(200000));
"""


def test_c_takes_files_flags_and_input_and_has_a_deep_stack(c):
    files = {"parts/twice.h": "int twice(int);", "parts/twice.c": "int twice(int n) { return 2 * n; }"}
    printed = c.prints(C, files=files, compiler_args=['-DWORD="flag"'], args=["arg"], input="6.25")
    assert printed == "arg flag 2.5 42 400000\n"


def test_cpp_has_its_library_and_a_deep_stack(cpp):
    assert cpp.prints(CPP, compiler_args=["-std=c++20"]) == "thrown threaded 400000"


def test_javas_public_class_may_have_any_name_and_has_a_deep_stack(java):
    files = {"Part.java": 'package school.task; class Part { static String WORD = "žluť"; }'}
    assert java.prints(JAVA, files=files, args=["arg"], input="č") == "arg č žluť 400000\n"


def test_rust_takes_modules_and_input_and_has_a_deep_stack(rust):
    files = {"part.rs": 'pub const WORD: &str = "part";'}
    assert rust.prints(RUST, files=files, args=["arg"], input="in") == "arg in part 200000\n"


def test_typescript_takes_modules_and_enums_and_has_a_deep_stack(typescript):
    files = {"parts/shapes.ts": "export enum Colour { Red, Green }\nexport interface Shape { colour: Colour }"}
    assert typescript.prints(TYPESCRIPT, files=files, args=["arg"], input="in") == "arg in Green 200000\n"
