"""Proves that each runtime works on each backend, and keeps trying what does not.

A *probe* runs a runtime's test program on one backend. The quick ones run when the node starts, and each of the others
just before the first program that needs it. If the test program fails, the runtime's other toolchains are tried in
turn. If none works, the node stops offering that runtime on that backend.

Whatever is missing or has failed is tried again at growing intervals, because a busy boot passes and packages get
installed. A failure is logged when it is new, and so is its end.
"""

import asyncio
import logging
from contextlib import suppress

from msgspec.structs import replace

from vulcan import catalog
from vulcan.catalog.routing import AUTO, Router, Unroutable
from vulcan.executor.attempts.runner import Runner
from vulcan.executor.attempts.runs import RunRequest
from vulcan.executor.backends import base
from vulcan.executor.backends.pool import Pool
from vulcan.executor.backends.registry import Registry
from vulcan.executor.node.host import Host
from vulcan.executor.node.toolchains import every_toolchain
from vulcan.machine import MachineLost
from vulcan.server.binaries import Broken, Missing, quoting
from vulcan.tasks import Tasks, unless_stopped
from vulcan_events.backoff import pause_s
from vulcan_events.node import Needs
from vulcan_events.program import Limits, Program

# An isolation and a runtime.
_Pair = tuple[str, str]

_TEST_EXIT_CODE = 42
# A probe is as patient as an emulated guest on a busy host needs, and it has room whatever the operator's defaults are.
_TIMEOUT_S = 300
_MIN_MEM_MB = 256
_MIN_PROCESSES = 48
_OUTPUT_BYTES = 4096
_FIRST_RETRY_S = 5
_LONGEST_RETRY_S = 300
# A program that ends for one of these reasons has run, so its toolchain may be to blame.
_TOOLCHAINS_FAULTS = ("exit", "signal", "compile", None)
# No tenant can have this name.
_TENANT = "(probe)"

logger = logging.getLogger(__name__)


class _ToolchainFailed(Broken):
    """A test program has started and gone wrong."""


class Probes:
    """What one node has proved of its backends and runtimes."""

    def __init__(self, host: Host, registry: Registry) -> None:
        self._host = host
        self._registry = registry
        self._runner = Runner(host, registry.backends, Pool(registry.backends, budget_mb=0, has_metrics=False))
        self._latest: dict[_Pair, asyncio.Task[None]] = {}
        self._tasks = Tasks()
        self._replacing = asyncio.Lock()
        self._has_failed = asyncio.Event()
        self._logged: dict[str, str] = {}

    async def begin(self) -> None:
        """Run the quick probes, and log what the node lacks."""
        quick = [
            (backend.isolation, name)
            for backend in self._registry.offered()
            for name in backend.runtimes
            if catalog.isolation(backend.isolation).is_quick_to_test and catalog.runtime(name).is_quick_to_test
        ]
        await asyncio.gather(*(asyncio.shield(self._probe_once(pair)) for pair in quick))
        self._log_changes()

    async def require(self, needs: Needs, stop: asyncio.Event) -> None:
        """Return once the runtime is known to work on the isolation. Raise Broken if it does not, or Stopped."""
        pair = (needs.isolation, needs.runtime)
        probe = self._probe_once(pair)
        if not probe.done():
            await unless_stopped(stop, asyncio.wait([probe]))
        if failure := self._registry.withdrawn.get(pair):
            raise Broken(str(failure))

    async def keep_trying(self) -> None:
        """Try again whatever is missing or has failed, until this is cancelled."""
        rounds = 0
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._has_failed.wait(), pause_s(rounds, _FIRST_RETRY_S, _LONGEST_RETRY_S))
            if self._has_failed.is_set():
                # A new failure should not wait for a pause that older ones have made long.
                self._has_failed.clear()
                rounds = 0
                continue
            rounds += 1
            try:
                await self._try_again()
            except OSError as error:
                logger.warning("cannot try again what has failed", extra={"error": str(error)})

    def caveats(self) -> list[str]:
        """Return a warning for each backend that has one, if `auto` would choose that backend."""
        offered = self._registry.offered()
        chosen_for: dict[str, list[str]] = {}
        for runtime in catalog.workload_runtimes():
            with suppress(Unroutable):
                isolation = Router(self._host.settings).among(AUTO, runtime, offered)
                chosen_for.setdefault(isolation, []).append(runtime)
        return [
            f"`auto` chooses {backend.isolation} for {', '.join(chosen_for[backend.isolation])}, "
            f"but {backend.details[base.CAVEAT]}. To avoid it, leave it out of VULCAN_BACKENDS, or set VULCAN_ROUTES"
            for backend in offered
            if base.CAVEAT in backend.details and backend.isolation in chosen_for
        ]

    async def aclose(self) -> None:
        await self._tasks.cancel()
        await self._runner.aclose()

    def _probe_once(self, pair: _Pair) -> asyncio.Task[None]:
        if pair not in self._latest:
            self._latest[pair] = self._tasks.spawn(self._first_probe(pair))
        return self._latest[pair]

    async def _first_probe(self, pair: _Pair) -> None:
        """Probe a pair, with its runtime's other toolchains if need be, and withdraw it if none works."""
        try:
            await self._run_test_program(pair)
        except Broken as failure:
            if isinstance(failure, _ToolchainFailed) and await self._replace_toolchain(pair, failure):
                return
            self._registry.withdrawn[pair] = failure
            self._has_failed.set()
            self._log_changes()

    async def _replace_toolchain(self, pair: _Pair, failure: _ToolchainFailed) -> bool:
        """Return whether another toolchain passes the probe. If none does, the host keeps the one that it had."""
        _, name = pair
        async with self._replacing:
            # Another probe may have replaced it while this one waited.
            with suppress(Broken):
                await self._run_test_program(pair)
                return True
            original = self._host.toolchains[name]
            others = [each for each in await every_toolchain(self._host.settings, name) if each != original]
            for other in others:
                await self._host.use_toolchains({name: other})
                with suppress(Broken):
                    await self._run_test_program(pair)
                    self._host.note_replacement(name, original.found_at, other.found_at, str(failure))
                    return True
            if others:
                await self._host.use_toolchains({name: original})
            return False

    async def _run_test_program(self, pair: _Pair) -> None:
        """Raise Broken, with what the toolchain printed, unless the runtime's test program ends as it should."""
        isolation, name = pair
        code = catalog.runtime(name).test_program
        if not code:
            return
        printed = bytearray()
        request = RunRequest(
            tenant=_TENANT,
            needs=Needs(isolation, name),
            program=Program(code=code),
            limits=self._limits(),
            on_output=lambda _, data: printed.extend(data),
        )
        subject = f"{name} does not work on {isolation}"
        try:
            ran = await self._runner.run(request)
        except MachineLost as error:
            raise Broken(f"{subject}: {error}") from error
        if ran.result.exit_code != _TEST_EXIT_CODE:
            failure = _ToolchainFailed if ran.result.reason in _TOOLCHAINS_FAULTS else Broken
            if ran.result.reason == "compile":
                # The error quotes the compiler already.
                printed.clear()
            raise failure(quoting(f"{subject}: {ran.result.error or 'its test program ended too early'}", printed))

    def _limits(self) -> Limits:
        usual = self._host.settings.default_limits()
        return replace(
            usual,
            timeout_s=_TIMEOUT_S,
            mem_mb=max(usual.mem_mb, _MIN_MEM_MB),
            processes=max(usual.processes, _MIN_PROCESSES),
            output_bytes=_OUTPUT_BYTES,
        )

    async def _try_again(self) -> None:
        await self._host.find_what_is_missing()
        await self._registry.open_what_is_missing()
        for pair in list(self._registry.withdrawn):
            with suppress(Broken):
                await self._run_test_program(pair)
                del self._registry.withdrawn[pair]
        await self.begin()

    def _log_changes(self) -> None:
        registry = self._registry
        for isolation in catalog.isolation_names():
            self._log_if_new("backend unavailable", registry.unavailable.get(isolation), isolation=isolation)
        for isolation, runtime in self._latest:
            failure = registry.withdrawn.get((isolation, runtime))
            self._log_if_new("runtime unavailable", failure, isolation=isolation, runtime=runtime)
        nothing_works = None if registry.offered() else Broken("`vulcan doctor` says what to do")
        self._log_if_new("no backend works, so this node runs nothing; it will try again", nothing_works)
        caveats = self.caveats()
        self._log_if_new("`auto` chooses a poor backend", Broken(". ".join(caveats)) if caveats else None)

    def _log_if_new(self, message: str, problem: Missing | None, **subject: str) -> None:
        """Log a problem that differs from the last of its subject, or its end. What is not installed is no warning."""
        key = " ".join([message, *subject.values()])
        earlier = self._logged.pop(key, None)
        if problem:
            self._logged[key] = str(problem)
            if earlier != str(problem):
                level = logging.WARNING if isinstance(problem, Broken) else logging.INFO
                logger.log(level, message, extra={**subject, "cause": str(problem)})
        elif earlier and subject:
            logger.info("available again", extra=subject)
