"""Judge0's numbers for languages and statuses."""

from msgspec import Struct

PREFIX = "/judge0"
# Its clients choose a language's id by this. The ids of 1.14.0 are understood as well.
VERSION = "1.13.1"

# Judge0 has an id for each release of a toolchain. Here all of them stand for the one that the host has.
_IDS_BY_RUNTIME = {
    "bash": (46,),
    "c": (48, 49, 50, 103),
    "cpp": (52, 53, 54, 105),
    "go": (60, 107),
    "java": (62, 91),
    "node": (63, 93, 102),
    "python": (71, 92, 100, 109, 113),
    "rust": (73, 108),
    "typescript": (74, 94, 101),
    # These are on offer where an operator has added a runtime of this name.
    "csharp": (51,),
    "d": (56,),
    "fortran": (59,),
    "haskell": (61,),
    "kotlin": (78, 111),
    "lua": (64,),
    "ocaml": (65,),
    "pascal": (67,),
    "perl": (85,),
    "php": (68, 98),
    "r": (80, 99),
    "ruby": (72,),
    "scala": (81, 112),
    "swift": (83,),
}
RUNTIMES_BY_ID = {language_id: name for name, ids in _IDS_BY_RUNTIME.items() for language_id in ids}


class Status(Struct, frozen=True):
    id: int
    description: str


IN_QUEUE = Status(1, "In Queue")
PROCESSING = Status(2, "Processing")
OTHER_RUNTIME_ERROR = Status(12, "Runtime Error (Other)")
NON_ZERO_EXIT = Status(11, "Runtime Error (NZEC)")
INTERNAL_ERROR = Status(13, "Internal Error")
STATUS_BY_VERDICT = {
    "accepted": Status(3, "Accepted"),
    "wrong_answer": Status(4, "Wrong Answer"),
    "time_limit": Status(5, "Time Limit Exceeded"),
    "compile_error": Status(6, "Compilation Error"),
    "output_limit": Status(8, "Runtime Error (SIGXFSZ)"),
    "memory_limit": OTHER_RUNTIME_ERROR,
}
STATUS_BY_SIGNAL = {
    "SIGSEGV": Status(7, "Runtime Error (SIGSEGV)"),
    "SIGXFSZ": STATUS_BY_VERDICT["output_limit"],
    "SIGFPE": Status(9, "Runtime Error (SIGFPE)"),
    "SIGABRT": Status(10, "Runtime Error (SIGABRT)"),
}
STATUSES = sorted(
    {
        IN_QUEUE,
        PROCESSING,
        NON_ZERO_EXIT,
        INTERNAL_ERROR,
        Status(14, "Exec Format Error"),
        *STATUS_BY_VERDICT.values(),
        *STATUS_BY_SIGNAL.values(),
    },
    key=lambda status: status.id,
)
