"""Changes which script an interpreter that has already started is about to run.

The interpreter was started as `python3 main.py`. Once `site` has been imported, it reads two fields of its PyConfig:
`run_filename` for the file to run, and `argv` for the directory to put first on `sys.path`. With those changed, it goes
on exactly as if it had been started with the other script.

The layout of PyConfig differs between releases, so `run_filename` is found by the text that it points to.
"""

import ctypes
import os
import sys

_WORD_BYTES = ctypes.sizeof(ctypes.c_size_t)
# PyConfig is smaller than this in every release, and lies inside the far larger state of the interpreter.
_SEARCHED_WORDS = 64


class _Status(ctypes.Structure):
    """A PyStatus, whose `kind` is 0 for success."""

    _fields_ = (
        ("kind", ctypes.c_int),
        ("function", ctypes.c_char_p),
        ("message", ctypes.c_char_p),
        ("exit_code", ctypes.c_int),
    )


def change(path: str, readable_regions: list[tuple[int, int]]) -> bool:
    """Have the interpreter run `path` in place of its script, and return False if this release does not allow that.

    The search for the field follows only pointers into `readable_regions`.
    """
    try:
        get_config = ctypes.pythonapi._Py_GetConfig
    except AttributeError:
        return False
    get_config.restype = ctypes.c_size_t
    config = get_config()
    field = _field_with(config, _absolute(sys.argv[0]), readable_regions)
    if field is None:
        return False

    set_string = ctypes.pythonapi.PyConfig_SetString
    set_string.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_wchar_p]
    set_string.restype = _Status
    if set_string(config, field, _absolute(path)).kind != 0:
        return False

    set_argv = ctypes.pythonapi.PyConfig_SetArgv
    set_argv.argtypes = [ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_void_p]
    set_argv.restype = _Status
    argv = ctypes.c_wchar_p(path)
    return bool(set_argv(config, 1, ctypes.byref(argv)).kind == 0)


def _absolute(path: str) -> str:
    """Return a script's path as the interpreter stores it, which is absolute but not normalised."""
    return os.path.join(os.getcwd(), path)


def _field_with(structure: int, text: str, readable_regions: list[tuple[int, int]]) -> int | None:
    """Return the address of a structure's first field that points to this text, as a string of wide characters."""
    wanted = bytes(ctypes.create_unicode_buffer(text))
    for field in range(structure, structure + _SEARCHED_WORDS * _WORD_BYTES, _WORD_BYTES):
        target = ctypes.c_size_t.from_address(field).value
        is_readable = any(start <= target <= start + length - len(wanted) for start, length in readable_regions)
        if is_readable and ctypes.string_at(target, len(wanted)) == wanted:
            return field
    return None
