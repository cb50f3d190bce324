"""Damaging the files in which NATS keeps a stream."""


def block(store, stream="VULCAN_EVENTS", number=1):
    return store / "jetstream/$G/streams" / stream / "msgs" / f"{number}.blk"


def record_spans(path):
    """Where each record of a sound block starts and ends."""
    content, spans, start = path.read_bytes(), [], 0
    while start < len(content):
        end = start + (int.from_bytes(content[start : start + 4], "little") & 0x7FFFFFFF)
        spans.append((start, end))
        start = end
    return spans


def record_with(path, *texts):
    """The sequence, start and end of the first record that holds all of the texts."""
    content = path.read_bytes()
    for start, end in record_spans(path):
        if all(text.encode() in content[start:end] for text in texts):
            return int.from_bytes(content[start + 4 : start + 12], "little"), start, end
    raise AssertionError(f"no record holds {texts}")


def flip_bit(path, offset, bit=2):
    content = bytearray(path.read_bytes())
    content[offset] ^= 1 << bit
    path.write_bytes(content)


def overwrite(path, start, end):
    content = bytearray(path.read_bytes())
    content[start:end] = b"\xaa" * (end - start)
    path.write_bytes(content)
