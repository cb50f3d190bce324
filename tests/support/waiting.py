import time


def until(condition, timeout_s=20, what="the condition"):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"{what} did not come about within {timeout_s} s"
        time.sleep(0.02)
    return value


def with_time_to_print(run, limit_s=1):
    """Returns `run(limit_s)`, with a longer limit where a busy machine let it pass before the first output."""
    for factor in (1, 3, 9):
        if (ran := run(limit_s * factor))["stdout"]:
            break
    return ran
