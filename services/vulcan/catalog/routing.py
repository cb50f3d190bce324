"""Chooses the isolation that some work gets, and parses the names that users give to runtimes and isolations.

An explicit isolation is never replaced. For `auto` the candidates are the runtime's default isolation, or the one that
VULCAN_ROUTES names, and then the fallbacks that can run the runtime. VULCAN_MIN_ISOLATION strikes out the weak ones,
and the work gets the first of the rest that some node offers.
"""

from collections.abc import Collection, Iterable
from datetime import UTC, datetime

from msgspec.structs import replace

from vulcan import catalog
from vulcan.catalog.isolations import JAIL
from vulcan.catalog.runtimes import RUNTIMES
from vulcan.server.settings import BadSetting, Settings, listed
from vulcan.text.choices import BadChoice, one_of
from vulcan_events.node import IDLE, Capabilities, Needs, Node
from vulcan_events.quota import Quota

AUTO = "auto"


class Unroutable(Exception):
    """No node could run the work. The message says why, and what would help."""


def runtime_name(text: str, valid: Collection[str] | None = None) -> str:
    """Return the runtime that a user means by a name or an alias, in any case, or raise BadChoice.

    It must be among `valid`, which by default holds the runtimes of workloads.
    """
    if valid is None:
        valid = catalog.workload_runtimes()
    aliased = catalog.runtime_with_alias(text.strip().lower())
    if aliased and aliased in valid:
        return aliased
    return one_of("runtime", text, valid)


def isolation_name(text: str) -> str:
    """Return the isolation that a user means, which may be `auto`, or raise BadChoice."""
    return one_of("isolation", text, (AUTO, *catalog.isolation_names()))


class Router:
    """The rules of routing, as the operator has set them."""

    def __init__(self, settings: Settings) -> None:
        """Raise BadSetting if VULCAN_MIN_ISOLATION or VULCAN_ROUTES is not usable."""
        try:
            minimum = one_of("isolation", settings.min_isolation or JAIL, catalog.isolation_names())
        except BadChoice as error:
            raise BadSetting(f"VULCAN_MIN_ISOLATION is not usable: {error}") from None
        self._minimum = catalog.isolation(minimum)
        try:
            self._routes = _parse_routes(settings.routes)
        except (BadChoice, Unroutable) as error:
            raise BadSetting(f"VULCAN_ROUTES is not usable (write python=gvisor,node=jail): {error}") from None

    def resolve(self, asked: Needs, nodes: Iterable[Node], quota: Quota | None = None) -> str:
        """Return the isolation that the work gets in a cluster of these nodes, or raise Unroutable.

        A node that is up comes first. One that is down is still accepted, and the work then waits for it.
        """
        if quota and (limit := quota.exceeded_by(IDLE.plus(asked))):
            raise Unroutable(f"{asked.cpus} CPUs and {asked.mem_mb} MB could never fit the tenant's quota of {limit}")
        allowed = self._allowed(asked.isolation, asked.runtime)
        now = datetime.now(UTC)
        all_nodes = list(nodes)
        live_nodes = [node for node in all_nodes if node.is_alive(now)]
        for group in (live_nodes, all_nodes):
            for isolation in allowed:
                needs = replace(asked, isolation=isolation)
                if any(node.meets(needs) for node in group):
                    return isolation
        raise Unroutable(_what_is_lacking(asked, allowed, all_nodes))

    def among(self, asked: str, runtime: str, offered: Collection[Capabilities]) -> str:
        """Return the isolation that a runtime gets among the backends of one host, or raise Unroutable."""
        for isolation in self._allowed(asked, runtime):
            if any(backend.isolation == isolation and runtime in backend.runtimes for backend in offered):
                return isolation
        raise Unroutable(f"no backend here runs {runtime} on {asked}; `vulcan doctor` says what is missing")

    def _allowed(self, asked: str, runtime: str) -> list[str]:
        """Return the isolations that the work may get, the best first."""
        if runtime not in RUNTIMES:
            raise Unroutable(f"the runtime {runtime} is no longer in this server's VULCAN_RUNTIMES_FILE")
        if asked == AUTO:
            candidates = self._automatic(runtime)
        else:
            _require_possible(asked, runtime)
            candidates = [asked]
        allowed = [name for name in candidates if catalog.isolation(name).strength >= self._minimum.strength]
        if not allowed:
            raise Unroutable(
                f"this server requires isolation {self._minimum.name} or stronger, "
                f"which rules out {runtime} on {', '.join(candidates)}"
            )
        return allowed

    def _automatic(self, runtime: str) -> list[str]:
        """Return the isolations that `auto` tries for a runtime, in order."""
        entry = catalog.runtime(runtime)
        first = self._routes.get(runtime, entry.default_isolation)
        fallbacks = [each.name for each in catalog.all_isolations() if each.is_fallback and each.can_run(entry)]
        if first not in fallbacks:
            return [first, *fallbacks]
        # The stronger ones come last: they matter only where the minimum rules out the rest.
        position = fallbacks.index(first)
        return fallbacks[position:] + fallbacks[:position]


def _parse_routes(text: str) -> dict[str, str]:
    """Return the isolation for each runtime in a text such as "python=gvisor,node=jail"."""
    routes = {}
    for entry in listed(text):
        runtime_word, _, isolation_word = entry.partition("=")
        runtime = runtime_name(runtime_word)
        isolation = one_of("isolation", isolation_word, catalog.isolation_names())
        _require_possible(isolation, runtime)
        routes[runtime] = isolation
    return routes


def _require_possible(isolation: str, runtime: str) -> None:
    if not catalog.isolation(isolation).can_run(catalog.runtime(runtime)):
        valid = ", ".join(catalog.isolations_for(runtime))
        raise Unroutable(f"isolation {isolation} cannot run {runtime}; valid for {runtime}: {valid}")


def _what_is_lacking(asked: Needs, isolations: list[str], nodes: list[Node]) -> str:
    """Say why no node meets the needs on any of these isolations."""
    able = [node for node in nodes if any(node.offers(isolation, asked.runtime) for isolation in isolations)]
    if not able:
        return _no_backend(asked.runtime, isolations, nodes)
    if not any(_would_fit_if_idle(asked, node) for node in able):
        return _no_room(asked, able)
    if asked.is_judged and not any(node.judges for node in able):
        return "cases and cpu_time_ms need an executor of a later release"
    if asked.checker and not any(node.offers(asked.checker.isolation, asked.checker.runtime) for node in able):
        return f"no one node offers both {asked.runtime} and the checker's {asked.checker.runtime}"
    if asked.key_id and not any(asked.key_id in node.key_ids for node in able):
        return (
            f"no node has the key {asked.key_id} that the secrets are sealed with: it was retired, "
            "or VULCAN_SECRET_KEYS_FILE does not hold the same keys on API nodes and executors"
        )
    if asked.image:
        registries = sorted({name for node in able for name in node.registries})
        return (
            f"no node has the image {asked.image} or may pull it; "
            f"allowed registries: {', '.join(registries) or 'none'}. "
            "Use `vulcan images import` on a node, or add the registry to its VULCAN_REGISTRIES"
        )
    environments = sorted({name for node in able for name in node.environments})
    return (
        f"no node has the environment {asked.environment!r}; valid: {', '.join(environments) or 'none'}. "
        f"Make it with `vulcan env add {asked.environment} --pip PACKAGE` on a node"
    )


def _no_backend(runtime: str, isolations: list[str], nodes: list[Node]) -> str:
    backends = [backend for node in nodes for backend in node.backends]
    on_offer = sorted({f"{backend.isolation} ({', '.join(backend.runtimes)})" for backend in backends})
    advice = [
        catalog.runtime(runtime).hint,
        catalog.isolation(isolations[-1]).hint,
        "`vulcan doctor` on a node says what is missing",
    ]
    return (
        f"no node offers {runtime} on {' or '.join(isolations)}; "
        f"on offer: {'; '.join(on_offer) or 'nothing'}. "
        f"{' '.join(filter(None, advice))}"
    )


def _no_room(asked: Needs, nodes: list[Node]) -> str:
    for node in nodes:
        only_shares_prevent_it = node.shares and _would_fit_if_idle(asked, replace(node, shares=None))
        if only_shares_prevent_it:
            return f"no node could ever fit {asked.mem_mb} MB of long-lived work: {node.shortage(asked, {}, {})}"
    capacities = [node.capacity(asked.kind) for node in nodes]
    sizes = sorted({f"{capacity.cpus} CPUs and {capacity.mem_mb} MB" for capacity in capacities})
    return f"no node could ever fit {asked.cpus} CPUs and {asked.mem_mb} MB; nodes have {', '.join(sizes)}"


def _would_fit_if_idle(asked: Needs, node: Node) -> bool:
    return node.has_room(asked, {}, {})
