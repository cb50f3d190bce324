"""Which isolation a workload gets: the names, the pairs that can work, and the auto-routing table."""

from collections.abc import Collection, Iterable
from datetime import UTC, datetime

from msgspec.structs import replace

from vulcan.server.settings import SUPPORTED, BadSetting, Settings, listed
from vulcan.text.choices import BadChoice, one_of
from vulcan_events.node import IDLE, Capabilities, Needs, Node
from vulcan_events.quota import Quota

AUTO = "auto"
RUNTIMES = ("bash", "go", "node", "oci", "python", "wasm")
_ALIASES = {"python3": "python", "js": "node", "javascript": "node", "nodejs": "node", "golang": "go", "sh": "bash"}
_ROUTES = {
    "node": "isolate",
    "wasm": "isolate",
    "python": "microvm",
    "go": "microvm",
    "bash": "microvm",
    "oci": "gvisor",
    "elixir": "jail",
}
_FALLBACKS = ("microvm", "gvisor", "jail")
# isolate and jail have the same walls.
_STRENGTH = {"isolate": 0, "jail": 0, "gvisor": 1, "microvm": 2}
_HINTS = {
    "go": "go needs Go on PATH, or Vulcan's `go` extra. ",
    "elixir": "elixir needs Elixir installed in /usr (Debian: apt install elixir). ",
    "oci": "oci needs skopeo and umoci. ",
    "gvisor": "gvisor needs runsc. ",
    "microvm": "microvm needs QEMU and `vulcan setup microvm`. ",
}


class Unroutable(Exception):
    pass


def runtime_name(text: str, valid: Collection[str] = RUNTIMES) -> str:
    return name if (name := _ALIASES.get(text.strip().lower(), "")) in valid else one_of("runtime", text, valid)


def isolation_name(text: str) -> str:
    return one_of("isolation", text, (AUTO, *SUPPORTED))


class Router:
    def __init__(self, settings: Settings) -> None:
        try:
            self._minimum = one_of("isolation", settings.min_isolation or "jail", SUPPORTED)
        except BadChoice as error:
            raise BadSetting(f"VULCAN_MIN_ISOLATION is not usable: {error}") from None
        try:
            self._routes = _ROUTES | _parse_routes(settings.routes)
        except (BadChoice, Unroutable) as error:
            raise BadSetting(f"VULCAN_ROUTES is not usable (write python=gvisor,node=jail): {error}") from None

    def among(self, asked: str, runtime: str, offered: Collection[Capabilities]) -> str:
        """`resolve`, on one machine."""
        for isolation in self._allowed(asked, runtime):
            if any(each.isolation == isolation and runtime in each.runtimes for each in offered):
                return isolation
        raise Unroutable(f"no backend here runs {runtime} on {asked}; `vulcan doctor` says what is missing")

    def resolve(self, asked: Needs, nodes: Iterable[Node], quota: Quota | None = None) -> str:
        """A backend that is up comes first; one that is only down for now is still accepted, and queues."""
        if quota and (limit := quota.exceeded_by(IDLE.plus(asked))):
            raise Unroutable(f"{asked.cpus} CPUs and {asked.mem_mb} MB could never fit the tenant's quota of {limit}")
        allowed = self._allowed(asked.isolation, asked.runtime)
        everyone = list(nodes)
        now = datetime.now(UTC)
        for group in ([node for node in everyone if node.is_alive(now)], everyone):
            for each in allowed:
                if any(node.meets(replace(asked, isolation=each)) for node in group):
                    return each
        raise Unroutable(_what_is_lacking(asked, allowed, everyone))

    def _allowed(self, isolation: str, runtime: str) -> list[str]:
        candidates = self._automatic(runtime) if isolation == AUTO else [_possible(isolation, runtime)]
        allowed = [each for each in candidates if _STRENGTH[each] >= _STRENGTH[self._minimum]]
        if not allowed:
            raise Unroutable(
                f"this server requires isolation {self._minimum} or stronger, "
                f"which rules out {runtime} on {', '.join(candidates)}"
            )
        return allowed

    def _automatic(self, runtime: str) -> list[str]:
        first = self._routes[runtime]
        after = _FALLBACKS.index(first) + 1 if first in _FALLBACKS else 0
        # The stronger ones come last: they matter only where the minimum rules out the rest.
        order = dict.fromkeys((first, *_FALLBACKS[after:], *_FALLBACKS[:after]))
        return [each for each in order if runtime in SUPPORTED[each]]


def _what_is_lacking(asked: Needs, isolations: list[str], nodes: list[Node]) -> str:
    able = [node for node in nodes if any(node.offers(each, asked.runtime) for each in isolations)]
    if not able:
        offered = sorted({f"{b.isolation} ({', '.join(b.runtimes)})" for node in nodes for b in node.backends})
        hints = [_HINTS[name] for name in (asked.runtime, isolations[-1]) if name in _HINTS]
        return (
            f"no node offers {asked.runtime} on {' or '.join(isolations)}; "
            f"on offer: {'; '.join(offered) or 'nothing'}. "
            f"{''.join(hints)}`vulcan doctor` on a node says what is missing"
        )
    if not any(node.has_room(asked, {}, {}) for node in able):
        for node in able:
            if node.shares and replace(node, shares=None).has_room(asked, {}, {}):
                return f"no node could ever fit {asked.mem_mb} MB of long-lived work: {node.shortage(asked, {}, {})}"
        sizes = sorted({f"{(most := node.capacity(asked.kind)).cpus} CPUs and {most.mem_mb} MB" for node in able})
        return f"no node could ever fit {asked.cpus} CPUs and {asked.mem_mb} MB; nodes have {', '.join(sizes)}"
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
    names = sorted({name for node in able for name in node.environments})
    return (
        f"no node has the environment {asked.environment!r}; valid: {', '.join(names) or 'none'}. "
        f"Make it with `vulcan env add {asked.environment} --pip PACKAGE` on a node"
    )


def _possible(isolation: str, runtime: str) -> str:
    if runtime not in SUPPORTED[isolation]:
        valid = ", ".join(each for each, runtimes in SUPPORTED.items() if runtime in runtimes)
        raise Unroutable(f"isolation {isolation} cannot run {runtime}; valid for {runtime}: {valid}")
    return isolation


def _parse_routes(text: str) -> dict[str, str]:
    routes = {}
    for entry in listed(text):
        runtime, _, isolation = entry.partition("=")
        runtime = runtime_name(runtime)
        routes[runtime] = _possible(one_of("isolation", isolation, SUPPORTED), runtime)
    return routes
