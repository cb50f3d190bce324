import time


def until(condition, timeout_s=20, what="the condition", pause_s=0.02):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"{what} did not come about within {timeout_s} s"
        time.sleep(pause_s)
    return value
