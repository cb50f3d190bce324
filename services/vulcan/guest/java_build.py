"""Compiles the Java sources in the working directory into a jar that can be run.

    python3 java_build.py JAVAC JAR ENTRY [FLAG...]

javac wants a public class to be in a file of its own name, and a jar must name its main class. A program that arrives
as text says neither, so both are read from the entry's source. This runs in the build's machine, as a script.
"""

import re
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

_CLASSES = Path("/tmp/classes")
_COMMENT_OR_LITERAL = re.compile(
    r'//[^\n]*|/\*.*?\*/|"""(?:\\.|[^\\])*?"""|"(?:\\.|[^"\\\n])*"' + r"|'(?:\\.|[^'\\\n])*'", re.DOTALL
)
_PACKAGE = re.compile(r"\bpackage\s+([\w$.\s]+);")
# A brace, the word `public`, the declaration of a type, or that of a main method.
_LANDMARK = re.compile(
    r"[{}]|\bpublic\b|(?<![.\w$])(?:class|interface|enum|record)\s+(?P<type>[\w$]+)|(?P<main>\bvoid\s+main\s*\()"
)
# The compiler runs only for a moment, so its own JVM need not optimise.
_FOR_A_SHORT_RUN = ("-J-XX:TieredStopAtLevel=1", "-J-XX:+UseSerialGC", "-J-XX:-UsePerfData", "-J-Xss16m")
# Without a path of their own, processors and plugins would be loaded from the program's jars.
_WITHOUT_USERS_CODE = ("-proc:none", "--processor-path", "/nonexistent")
# A line of a manifest has at most 72 bytes, and each further one starts with a space.
_MANIFEST_LINE_BYTES = 70


class Outline(NamedTuple):
    """The names of the types at the top level of a source file, in order."""

    public: list[str]
    with_main: list[str]
    every: list[str]


def outline(code: str) -> Outline:
    """Return the outline of source code that has no comments and no literals."""
    found = Outline([], [], [])
    depth = 0
    is_public = False
    for landmark in _LANDMARK.finditer(code):
        if landmark[0] == "{":
            depth += 1
        elif landmark[0] == "}":
            depth -= 1
        elif depth == 0 and landmark[0] == "public":
            is_public = True
        elif depth == 0 and landmark["type"]:
            found.every.append(landmark["type"])
            if is_public:
                found.public.append(landmark["type"])
            is_public = False
        elif depth == 0 and landmark["main"]:
            # From Java 25 on, a file may consist of the members of a class that is named after the file.
            return Outline([], [], [])
        elif depth == 1 and landmark["main"] and found.every:
            found.with_main.append(found.every[-1])
    return found


def prepare_entry(entry: Path) -> str:
    """Give the entry the name that javac wants, and return the full name of the class to run."""
    code = _COMMENT_OR_LITERAL.sub(" ", entry.read_text(errors="replace"))
    types = outline(code)
    if types.public:
        proper = entry.with_name(f"{types.public[0]}.java")
        if not proper.exists():
            entry.rename(proper)
    public_with_main = [name for name in types.public if name in types.with_main]
    best_first = [*public_with_main, *types.with_main, *types.public, *types.every, entry.stem]
    if package := _PACKAGE.search(code):
        return f"{''.join(package[1].split())}.{best_first[0]}"
    return best_first[0]


def write_jar(jar: str, main_class: str, libraries: list[Path]) -> None:
    # The working directory is on the class path, so that a program finds its resources.
    class_path = [quote(str(path.absolute())) for path in libraries] + [f"{Path.cwd()}/"]
    fields = {"Manifest-Version": "1.0", "Main-Class": main_class, "Class-Path": " ".join(class_path)}
    manifest = b"".join(_folded(f"{name}: {value}".encode()) for name, value in fields.items())
    with zipfile.ZipFile(jar, "w") as archive:
        archive.writestr("META-INF/MANIFEST.MF", manifest)
        for path in sorted(_CLASSES.rglob("*.class")):
            archive.write(path, path.relative_to(_CLASSES))


def _folded(line: bytes) -> bytes:
    pieces = [line[start : start + _MANIFEST_LINE_BYTES] for start in range(0, len(line), _MANIFEST_LINE_BYTES)]
    return b"\n ".join(pieces) + b"\n"


def _drop_byte_order_marks() -> None:
    """Take off the mark with which Windows starts a file. javac would call it an illegal character."""
    for source in Path().rglob("*.java"):
        source.write_bytes(source.read_bytes().removeprefix("\ufeff".encode()))


def main(javac: str, jar: str, entry: str, *flags: str) -> int:
    _drop_byte_order_marks()
    main_class = prepare_entry(Path(entry))
    libraries = sorted(Path().rglob("*.jar"))
    class_path = ":".join([*map(str, libraries), "."])
    # javac would take a name that starts so for a flag, or for a file of flags.
    sources = [
        f"./{path}" if str(path).startswith(("-", "@")) else str(path) for path in sorted(Path().rglob("*.java"))
    ]
    command = [javac, *_FOR_A_SHORT_RUN, *_WITHOUT_USERS_CODE, "-encoding", "UTF-8", "-d", str(_CLASSES)]
    compiled = subprocess.run([*command, "--class-path", f"./{class_path}", *flags, *sources])
    if compiled.returncode == 0:
        write_jar(jar, main_class, libraries)
    return compiled.returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
