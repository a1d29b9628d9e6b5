"""Drives the native single steps from an asyncio loop."""

import asyncio
import contextlib
import os
from collections.abc import Callable
from typing import Any, TypeVar

from ._native import Outgoing
from ._wait import BUSY, BUSY_NAP

_Argument = TypeVar("_Argument")
# Its result in a tuple, or the descriptor to wait on.
_Step = Callable[[_Argument], tuple[Any] | int]


class Waits:
    """The tasks that wait on one connection or listener."""

    def __init__(self) -> None:
        self._sleepers: dict[asyncio.Future[None], int] = {}
        self._turns: tuple[asyncio.AbstractEventLoop, asyncio.Lock] | None = None

    async def repeat(self, step: _Step[_Argument], argument: _Argument) -> Any:
        """Makes `step` until it is done."""
        while isinstance(outcome := step(argument), int):
            await (asyncio.sleep(BUSY_NAP) if outcome == BUSY else self.readable(outcome))
        return outcome[0]

    async def send(self, step: _Step[Outgoing], message: Outgoing) -> None:
        """As `repeat`, one task at a time: a message would abort another that is under way."""
        loop = asyncio.get_running_loop()
        if self._turns is None or self._turns[0] is not loop:
            self._turns = loop, asyncio.Lock()
        async with self._turns[1]:
            try:
                await self.repeat(step, message)
            finally:
                message.end_turn()

    async def readable(self, descriptor: int) -> None:
        loop = asyncio.get_running_loop()
        woken = loop.create_future()
        # A copy, since a loop keeps one reader for each number, and since the original may be closed.
        copy = os.dup(descriptor)
        self._sleepers[woken] = os.getpid()
        try:
            loop.add_reader(copy, _wake, woken)
            await woken
        finally:
            del self._sleepers[woken]
            loop.remove_reader(copy)
            os.close(copy)

    def wake_all(self) -> None:
        """Has every task make its step again. Any thread may call it."""
        for woken, process in list(self._sleepers.items()):
            if process == os.getpid():
                with contextlib.suppress(RuntimeError):  # Its loop is closed.
                    woken.get_loop().call_soon_threadsafe(_wake, woken)


def _wake(woken: asyncio.Future[None]) -> None:
    if not woken.done():
        woken.set_result(None)
