import base64
import json
from pathlib import PurePosixPath

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vulcan.api.core import programs
from vulcan.api.http import inputs, long_json
from vulcan.api.http.errors import BadRequest

TEXTS = st.text('a,[{"\\\0語🙂')
DOCUMENTS = st.recursive(TEXTS | st.integers(), lambda inner: st.lists(inner) | st.dictionaries(TEXTS, inner))


def values_in(document):
    """Return how many values a decoded document has, counting an empty list or object as two."""
    if not isinstance(document, list | dict):
        return 1
    inner = document.values() if isinstance(document, dict) else document
    return 1 + max(1, sum(map(values_in, inner)))


@given(DOCUMENTS, st.integers(0, 40))
async def test_values_are_counted_wherever_the_document_is_cut(document, before_cut):
    # The document is counted in slices of 64 KiB.
    padding = " " * ((64 << 10) - before_cut)
    assert await inputs.count_values((padding + json.dumps(document)).encode()) == values_in(document)


@given(st.lists(st.binary(max_size=9) | TEXTS.map(str.encode)), TEXTS)
async def test_long_values_are_encoded_as_whole_ones_are(parts, text):
    content = {
        text: None,
        "text": long_json.long_text(long_json.decoded(parts)),
        "list": long_json.long_list([text, {"base64": long_json.long_base64(parts)}, long_json.long_list([])]),
    }
    encoded = b"".join([piece async for piece in long_json.gathered(long_json.encode(content))])
    whole = b"".join(parts)
    assert json.loads(encoded) == {
        text: None,
        "text": whole.decode(errors="replace"),
        "list": [text, {"base64": base64.b64encode(whole).decode()}, []],
    }


@given(st.lists(st.from_regex(r"(\./)?(a|a-|out|main\.py)(/\.|/{1,3}(a|a-|\.a)){0,2}", fullmatch=True), unique=True))
def test_paths_are_spelled_and_clash_as_in_a_file_system(names):
    paths = [PurePosixPath(name) for name in names]
    directories = {PurePosixPath("out"), *(parent for path in paths for parent in path.parents)}
    request = programs.ProgramRequest(files=dict.fromkeys(names, ""))
    has_duplicate = len(set(paths)) < len(paths)
    has_file_as_directory = directories & {*paths, PurePosixPath("main.py")}
    if has_duplicate or has_file_as_directory:
        with pytest.raises(BadRequest, match=r"twice|both a file and a directory"):
            programs.program(request, "python")
    else:
        assert list(programs.program(request, "python").files) == list(map(str, paths))
