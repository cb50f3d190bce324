from ipaddress import ip_address

import pytest

from vulcan.network.guard import AllowedHosts
from vulcan.remote_worker.api import Breaker, pause_s

PUBLIC = "93.184.216.34"


@pytest.mark.parametrize(
    ("entry", "host", "address", "allowed"),
    [
        ("api.test", "API.test.", PUBLIC, True),
        ("api.test:80", "api.test", PUBLIC, False),
        ("api.test", "evil-api.test", PUBLIC, False),
        ("*.test", "a.b.test", PUBLIC, True),
        ("*.test", "test", PUBLIC, False),
        *(
            ("*", "a.test", each, False)
            for each in ("127.0.0.1", "10.0.0.1", "169.254.1.1", "100.64.0.1", "0.0.0.0", "224.0.0.1")
        ),
        *(("*", "a.test", each, False) for each in ("::1", "::ffff:10.0.0.1", "64:ff9b::a00:1", "fd00::1")),
        ("10.1.0.0/16", "any.test", "::ffff:10.1.2.3", True),
        ("10.1.0.0/16", "any.test", "10.2.0.1", False),
        ("[fd00::1]:443", "fd00::1", "fd00::1", True),
        ("localhost", "localhost", "::1", True),
    ],
)
def test_an_address_is_allowed_only_as_its_entry_says(entry, host, address, allowed):
    assert AllowedHosts([entry]).allows(host, 443, ip_address(address)) == allowed


def test_a_name_that_no_entry_could_allow_is_not_even_resolved():
    assert [AllowedHosts(entries).could_allow("a.test", 443) for entries in ([], ["b.test"], ["a.test"])] == [
        False,
        False,
        True,
    ]


def test_the_breaker_opens_lets_one_trial_through_and_closes():
    breaker = Breaker(open_s=3)
    for number in range(10):
        assert breaker.admits(0)
        breaker.note(0, failed=bool(number % 2))
    assert [breaker.admits(now) for now in (1, 3, 4)] == [False, True, False]
    breaker.note(4, failed=False)
    assert [breaker.admits(4), breaker.admits(4)] == [True, True]


def test_pauses_double_up_to_a_bound_with_jitter():
    assert [pause_s(failures, 0) for failures in (0, 1, 2, 9999)] == [0.25, 0.5, 1, 4]
    assert pause_s(2, 1) == 1.1
