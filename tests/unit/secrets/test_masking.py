import json
import random
import re

import pytest

from vulcan.secrets.masking import DISTINCT_BYTES, Masker, forms_of, unused_name


async def masked(secrets, *pieces, close=True):
    """Return what is passed on when a program prints the pieces."""
    shown = bytearray()
    output = (await Masker.of(secrets)).output(lambda _, data: shown.extend(data))
    for piece in pieces:
        output.write("stdout", piece)
    if close:
        output.close(cut_short=False)
    return bytes(shown)


def plainly_masked(forms, data):
    """Mask complete data in the plainest way: at each place the longest form wins."""
    if not forms:
        return data
    longest_first = sorted(forms, key=len, reverse=True)
    return re.sub(b"|".join(map(re.escape, longest_first)), b"***", data)


def plainly_settled(forms, data):
    """Mask output that goes on in the plainest way: stop before an ending that a longer form could still complete."""
    shown = b""
    while data and not any(form.startswith(data) and form != data for form in forms):
        matching = [form for form in forms if data.startswith(form)]
        if matching:
            shown += b"***"
            data = data.removeprefix(max(matching, key=len))
        else:
            shown += data[:1]
            data = data[1:]
    return shown


def entangled(chance):
    """Return secrets that overlap in many ways, and pieces of output that are full of parts of them."""
    letters = chance.choice(["a", "ab", "aab", "abc", "ab\n", 'a]^\\-"ž*'])
    longest = chance.choice([3, 6, 14, 30])
    secrets = ["".join(chance.choices(letters, k=chance.randrange(longest))) for _ in range(chance.randrange(6))]
    parts = [*sorted(form for secret in secrets for form in forms_of(secret)), letters.encode(), b"xxxxxxxxx"]
    data = b""
    for part in chance.choices(parts, k=chance.randrange(12)):
        data += chance.choice([part, part[: chance.randrange(len(part))], part[chance.randrange(len(part)) :]])
    cuts = sorted(chance.choices(range(len(data) + 1), k=chance.randrange(8)))
    return secrets, [data[start:end] for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True)]


@pytest.mark.parametrize("seed", range(4))
async def test_masking_agrees_with_a_plain_reference_wherever_the_data_is_cut(seed):
    chance = random.Random(seed)
    for _ in range(500):
        secrets, pieces = entangled(chance)
        forms = {form for secret in secrets for form in forms_of(secret)}
        data = b"".join(pieces)
        expected = plainly_masked(forms, data)
        masker = await Masker.of(secrets)
        assert await masked(secrets, *pieces) == expected
        assert await masked(secrets, *pieces, close=False) == plainly_settled(forms, data)
        assert await masker.whole(data) == expected
        assert await masker.whole(data, max_bytes=7) == expected[:7]
        distinct = [form for form in forms if len(form) >= DISTINCT_BYTES]
        for_files = await masker.for_files()
        assert await for_files.whole(data) == plainly_masked(distinct, data)


async def test_a_short_secret_that_begins_a_very_long_one_is_masked():
    long = "a" * 20_000 + "b"
    assert await masked(["a", long], b"a" * 50_000 + b"b!") == b"***" * 30_001 + b"!"
    masker = await Masker.of(["a", long])
    assert await masker.whole(b"a" * 50_000 + b"b!") == b"***" * 30_001 + b"!"
    assert await masker.whole(b"a" * 50_000 + b"b!", 30_000) == b"***" * 10_000


async def test_each_line_of_a_long_secret_is_masked_in_a_file_that_comes_in_pieces():
    chance = random.Random(0)
    lines = [chance.randbytes(32).hex() for _ in range(300)]
    data = " and ".join(lines).encode()

    async def pieces():
        for start in range(0, len(data), 10_001):
            yield data[start : start + 10_001]

    masker = await Masker.of(["\n".join(lines)])
    assert b"".join([piece async for piece in masker.pieces(pieces())]) == b" and ".join([b"***"] * 300)


async def test_only_what_could_begin_a_secret_is_withheld():
    assert await masked(["secret"], b"prompt> ", close=False) == b"prompt> "
    assert await masked(["secret"], b"a sec", close=False) == b"a "
    assert await masked(["secret"], b"a sec") == b"a sec"


async def test_a_secret_of_several_lines_is_masked_however_its_lines_end():
    secret = "first line of it\nsecond line of it\n"
    assert await masked([secret], secret.replace("\n", "\r\n").encode()) == b"***\r\n***\r\n"
    assert await masked([secret], json.dumps(secret).encode()) == b'"***"'


async def test_a_short_secret_does_not_damage_files():
    masker = await Masker.of(["1", "long enough"])
    for_files = await masker.for_files()
    assert await for_files.whole(b"1 long enough") == b"1 ***"


async def test_text_is_masked_before_it_is_shortened():
    masker = await Masker.of(["a long secret"])
    assert await masker.text("žž a long secret and more", max_characters=8) == "žž *** a"


def test_names_that_masking_made_equal_are_told_apart():
    assert unused_name("***", []) == "***"
    assert unused_name("***", ["***"]) == "***~2"
    assert unused_name("***", ["***", "***~3"]) == "***~4"
