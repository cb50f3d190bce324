"""How one piece of logic serves both clients.

Every call is written once, as a coroutine that does its I/O through a mode. The blocking mode's coroutines never
suspend, so they can be run to their end without an event loop.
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
    def __init__(self, **options: Any) -> None:
        self.http = httpx.Client(**options)

    async def send(self, request: httpx.Request) -> httpx.Response:
        return self.http.send(request, stream=True)

    async def pieces(self, response: httpx.Response) -> AsyncGenerator[bytes, None]:
        for piece in response.iter_bytes():
            yield piece

    async def release(self, response: httpx.Response) -> None:
        response.close()

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)  # noqa: ASYNC251

    def body(self, pieces: Iterable[bytes]) -> Iterable[bytes]:
        return pieces

    def result(self, coroutine: Coroutine[Any, Any, T]) -> T:
        try:
            coroutine.send(None)
        except StopIteration as end:
            returned: T = end.value
            return returned
        raise AssertionError("a blocking call was suspended")

    def items(self, stream: AsyncGenerator[T, None]) -> Generator[T, None, None]:
        try:
            while True:
                yield self.result(stream.asend(None))
        except StopAsyncIteration:
            return
        finally:
            self.result(stream.aclose())


class Awaited:
    def __init__(self, **options: Any) -> None:
        self.http = httpx.AsyncClient(**options)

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

    items = result


Mode = TypeVar("Mode", bound=Blocking | Awaited)
_Mode_co = TypeVar("_Mode_co", covariant=True)


class _InMode(Protocol[_Mode_co]):
    @property
    def _mode(self) -> _Mode_co: ...


def _bound(function: Any, owner: Any, adapt: str) -> Any:
    if owner is None:
        return function
    method, adapted = function.__get__(owner), getattr(owner._mode, adapt)
    return functools.wraps(method)(lambda *arguments, **options: adapted(method(*arguments, **options)))


class call(Generic[P, T]):  # noqa: N801
    """A method that blocks or is awaited, as its object's mode has it."""

    def __init__(self, function: Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    @overload
    def __get__(self, owner: _InMode[Blocking], _: object) -> Callable[P, T]: ...
    @overload
    def __get__(self, owner: _InMode[Awaited], _: object) -> Callable[P, Coroutine[Any, Any, T]]: ...
    def __get__(self, owner: object, _: object) -> Any:
        return _bound(self._function, owner, "result")


class stream(Generic[P, T]):  # noqa: N801
    """A method whose items are for `for` or for `async for`."""

    def __init__(self, function: Callable[Concatenate[Any, P], AsyncGenerator[T, None]]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    @overload
    def __get__(self, owner: _InMode[Blocking], _: object) -> Callable[P, Generator[T, None, None]]: ...
    @overload
    def __get__(self, owner: _InMode[Awaited], _: object) -> Callable[P, AsyncGenerator[T, None]]: ...
    def __get__(self, owner: object, _: object) -> Any:
        return _bound(self._function, owner, "items")
