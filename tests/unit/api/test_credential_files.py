"""The operator's files: passwords, and the keys that seal secrets."""

from pathlib import Path

import pytest
from msgspec.structs import replace

from vulcan.api.http.identity.passwords import Passwords
from vulcan.secrets.sealing import CannotUnseal, SealingKeys
from vulcan.server.settings import BadSetting
from vulcan_events.envelope import decode_event

FIXTURES = Path(__file__).parents[2] / "fixtures"
# The password is "pw". They were made by `htpasswd`.
HASHES = [
    "$2y$04$xI6nNrs/J3vvYpNa0cCSpuYGHHZcaj2KLOukXwRDn.Q8cIEEXLkDS",
    "$apr1$UZhg2Ye3$qNLQJFA1Kb2WmiWAtsuIy0",
    "{SHA}GpHWL3ymc5liWkNopqtdSjuqYHM=",
    "$5$OcpPVu4Mv7fiJcRG$NYrhLbtsstzu4a4jN2qR8zUYDc/FQzhbcNtSqHfkg13",
    "$6$Ao07MKOizTC/JyKj$oWZKNULSYRh1qsIsio4kgpymn/KuNny2WU2JMk/8lUy2u4V9vNXE5VSPOx95FqRUisHPvz6.SY85TRXIpUteR1",
]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
async def test_a_password_file_is_read_however_it_was_saved(directory, encoding, ending):
    lines = [*(f"ünï{number}:{hashed} " for number, hashed in enumerate(HASHES)), "", "# a comment"]
    (directory / "users").write_bytes(ending.join(lines).encode(encoding))
    passwords = Passwords(directory / "users")
    for number in range(len(HASHES)):
        assert await passwords.verify(f"ünï{number}", b"pw")
        assert not await passwords.verify(f"ünï{number}", b"no")
    assert not await passwords.verify("nobody", b"pw")


@pytest.mark.parametrize("line", ["ann", "ann:hunter2", "ann:", ":{SHA}x"])
def test_a_line_that_is_no_hash_is_named_and_not_shown(directory, line):
    (directory / "users").write_text(f"# users\n{line}\n")
    with pytest.raises(BadSetting, match="line 2 of") as refusal:
        Passwords(directory / "users")
    assert "hunter2" not in str(refusal.value)


def test_a_stored_secret_still_opens():
    lines = (FIXTURES / "events-v1.jsonl").read_bytes().splitlines()
    facts = (decode_event(line).fact() for line in lines)
    sealed = next(fact.secrets for fact in facts if getattr(fact, "secrets", None))
    assert SealingKeys(FIXTURES / "secret-keys-v1").open("acme", sealed) == {"TOKEN": "open sesame"}


def test_a_sealed_secret_does_not_show_its_length(directory):
    keys = SealingKeys(directory / "keys")
    assert len(keys.seal("acme", {"A": "b"}).data) == len(keys.seal("acme", {"A": "a longer one"}).data)


def test_a_secret_opens_only_whole_and_for_its_tenant(directory):
    keys = SealingKeys(directory / "keys")
    sealed = keys.seal("acme", {"A": "b"})
    for tenant, changes in (("globex", {}), ("acme", {"data": sealed.data[:-1]}), ("acme", {"data": b""})):
        with pytest.raises(CannotUnseal):
            keys.open(tenant, replace(sealed, **changes))


def test_a_damaged_key_file_is_refused_and_left_alone(directory):
    (directory / "keys").write_text("not a key")
    with pytest.raises(BadSetting, match="line 1 of"):
        SealingKeys(directory / "keys").rotate()
    assert (directory / "keys").read_text() == "not a key"
