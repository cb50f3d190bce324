"""Lets one method serve both the blocking client and the asyncio client.

Every method is written once, as a coroutine or an async generator that does all of its I/O through a *mode*: `Blocking`
or `Awaited`. The coroutines of `Blocking` block instead of suspending, so a method that awaits nothing else runs to its
end in a single step, without an event loop.

The decorators `call` and `stream` pass what a method returns through the mode of its object. `Awaited` leaves it as it
is, and `Blocking` runs it. A decorated method therefore cannot await another one, so shared steps are plain private
coroutines.
"""

import asyncio
import functools
import time
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator, Iterable
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar, overload

import httpx

P = ParamSpec("P")
T = TypeVar("T")


class Blocking:
    """The mode of `Client`. Its coroutines block, and never suspend."""

    def __init__(self, **httpx_options: Any) -> None:
        self.http = httpx.Client(**httpx_options)

    async def send(self, request: httpx.Request) -> httpx.Response:
        """Send a request, and return the response as soon as its headers have come."""
        return self.http.send(request, stream=True)

    async def pieces(self, response: httpx.Response) -> AsyncGenerator[bytes, None]:
        """Yield the body of a response as it arrives."""
        for piece in response.iter_bytes():
            yield piece

    async def release(self, response: httpx.Response) -> None:
        """Give up the connection of a response."""
        response.close()

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)  # noqa: ASYNC251

    def body(self, pieces: Iterable[bytes]) -> Iterable[bytes]:
        """Return the body of a request in the form that this mode's httpx client takes."""
        return pieces

    def result(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Run a coroutine that never suspends, and return its result."""
        try:
            coroutine.send(None)
        except StopIteration as end:
            returned: T = end.value
            return returned
        raise AssertionError("a blocking call was suspended")

    def items(self, stream: AsyncGenerator[T, None]) -> Generator[T, None, None]:
        """Yield the items of an async generator that never suspends."""
        try:
            while True:
                yield self.result(stream.asend(None))
        except StopAsyncIteration:
            return
        finally:
            self.result(stream.aclose())


class Awaited:
    """The mode of `AsyncClient`. It has the methods of `Blocking`, and leaves running them to the event loop."""

    def __init__(self, **httpx_options: Any) -> None:
        self.http = httpx.AsyncClient(**httpx_options)

    async def send(self, request: httpx.Request) -> httpx.Response:
        return await self.http.send(request, stream=True)

    async def pieces(self, response: httpx.Response) -> AsyncGenerator[bytes, None]:
        async for piece in response.aiter_bytes():
            yield piece

    async def release(self, response: httpx.Response) -> None:
        await response.aclose()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def body(self, pieces: Iterable[bytes]) -> AsyncGenerator[bytes, None]:
        for piece in pieces:
            yield piece

    def result(self, coroutine: T) -> T:
        return coroutine

    def items(self, stream: T) -> T:
        return stream


Mode = TypeVar("Mode", bound=Blocking | Awaited)
_Mode_co = TypeVar("_Mode_co", covariant=True)


class _InMode(Protocol[_Mode_co]):
    """An object with a mode. A type checker uses this to tell whether a method of the object must be awaited."""

    @property
    def _mode(self) -> _Mode_co: ...


def _bind(function: Any, instance: object, adapt: Callable[[Any], Any]) -> Any:
    """Return `function` as a method of `instance`, whose result passes through `adapt`."""
    method = function.__get__(instance)

    @functools.wraps(method)
    def adapted(*arguments: Any, **options: Any) -> Any:
        return adapt(method(*arguments, **options))

    return adapted


class call(Generic[P, T]):  # noqa: N801
    """A decorator for a coroutine method, which then blocks or is awaited, according to the mode of its object."""

    def __init__(self, function: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]) -> None:
        self._function = function
        self.__doc__ = function.__doc__

    @overload
    def __get__(self, instance: _InMode[Blocking], _: object) -> Callable[P, T]: ...
    @overload
    def __get__(self, instance: _InMode[Awaited], _: object) -> Callable[P, Coroutine[Any, Any, T]]: ...
    def __get__(self, instance: Any, _: object) -> Any:
        if instance is None:
            return self._function
        return _bind(self._function, instance, instance._mode.result)


class stream(Generic[P, T]):  # noqa: N801
    """A decorator for an async generator method, which then suits `for` or `async for`, according to the mode."""

    def __init__(self, function: Callable[Concatenate[Any, P], AsyncGenerator[T, None]]) -> None:
        self._function = function
        self.__doc__ = function.__doc__

    @overload
    def __get__(self, instance: _InMode[Blocking], _: object) -> Callable[P, Generator[T, None, None]]: ...
    @overload
    def __get__(self, instance: _InMode[Awaited], _: object) -> Callable[P, AsyncGenerator[T, None]]: ...
    def __get__(self, instance: Any, _: object) -> Any:
        if instance is None:
            return self._function
        return _bind(self._function, instance, instance._mode.items)
