import pytest

from vulcan.catalog.exit_codes import by_signal


@pytest.mark.parametrize(("ended_by", "code"), [(15, 143), ("SIGSEGV", 139), ("SIG40", 137), ("signal", 137)])
def test_a_signal_gives_the_shells_code_whatever_a_worker_calls_it(ended_by, code):
    assert by_signal(ended_by) == code
