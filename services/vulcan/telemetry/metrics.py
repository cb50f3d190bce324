"""Makes Prometheus metrics, and refuses any label that could have many values or a user's own."""

from collections.abc import Sequence

from prometheus_client import Counter, Gauge, Histogram

# These are the only labels that a metric may have.
LOW_CARDINALITY = frozenset(
    {
        "isolation",
        "kind",
        "method",
        "mode",
        "outcome",
        "path",
        "reason",
        "result",
        "runtime",
        "state",
        "status",
        "stream",
    }
)
LONG_BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 1800)


def _checked(labels: Sequence[str]) -> Sequence[str]:
    refused = set(labels) - LOW_CARDINALITY
    if refused:
        raise ValueError(f"the label {min(refused)!r} is not known to have few values")
    return labels


def counter(name: str, meaning: str, *labels: str) -> Counter:
    return Counter(name, meaning, _checked(labels))


def gauge(name: str, meaning: str, *labels: str) -> Gauge:
    return Gauge(name, meaning, _checked(labels))


def histogram(name: str, meaning: str, *labels: str, buckets: Sequence[float] = LONG_BUCKETS_S) -> Histogram:
    return Histogram(name, meaning, _checked(labels), buckets=buckets)
