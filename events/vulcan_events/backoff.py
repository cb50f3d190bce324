"""How long to pause before trying again. Workloads, services, the scheduler, remote workers and the SDK all use it."""

# This is enough to reach any longest pause, and few enough that the power cannot overflow.
_MAX_DOUBLINGS = 128


def pause_s(doublings: int, first_s: float, longest_s: float) -> float:
    """Return `first_s` doubled so many times, but at most `longest_s`. The caller adds its own jitter."""
    return min(longest_s, first_s * 2.0 ** min(doublings, _MAX_DOUBLINGS))
