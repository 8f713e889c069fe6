"""A task, whose steps are judged together."""

import contextlib
import inspect
from collections.abc import Awaitable, Callable, Sequence
from contextvars import ContextVar
from typing import TypeVar, cast, final

from ._connection import Connection, Conversation
from ._protocol import Protocol
from ._types import Call, Reason, Step, Undecided

T = TypeVar("T")

current: ContextVar["Task | None"] = ContextVar("pathwarden_task", default=None)


@final
class Task:
    """Starts on entering `with` or `async with`, and ends on leaving it, also by an error."""

    def __init__(self, connection: Connection, protocol: Protocol) -> None:
        self.agent_id, self.id = protocol.agent_id, protocol.task_id
        self._connection, self._protocol = connection, protocol
        self._outer: Task | None = None

    def guard(self, step: Step, function: Callable[[Call], T]) -> T:
        """Holds the step, runs `function`, and records its result or its failure.

        Returns the result or, if a policy redacts it, its redacted JSON form. Raises `Blocked` or
        `Undecided` if the function did not run, and `Withheld` if its result could not be recorded.
        """
        admitted = self._connection.run(self._protocol.admit(step, function))
        try:
            value = admitted.function(admitted.call)
            if inspect.isawaitable(value):
                if inspect.iscoroutine(value):
                    value.close()
                raise TypeError("an async tool needs guard_async")
        except BaseException as error:
            self._connection.run(self._protocol.fail(admitted, error))
            raise
        return cast(T, self._connection.run(self._protocol.complete(admitted, value)))

    async def guard_async(self, step: Step, function: Callable[[Call], Awaitable[T]]) -> T:
        """As `guard`, without blocking the event loop. A cancelled tool is recorded as failed."""
        admitted = await self._connection.run_async(self._protocol.admit(step, function))
        try:
            value = admitted.function(admitted.call)
            if inspect.isawaitable(value):
                value = await value
        except GeneratorExit:
            raise
        except BaseException as error:
            await self._connection.run_async(self._protocol.fail(admitted, error))
            raise
        return cast(T, await self._connection.run_async(self._protocol.complete(admitted, value)))

    def check_response(self, text: str) -> Sequence[Reason]:
        """Judges and records the answer for the user. Returns the warnings, or raises as `guard` does."""
        return self._connection.run(self._check_response(text))

    async def check_response_async(self, text: str) -> Sequence[Reason]:
        return await self._connection.run_async(self._check_response(text))

    def end(self) -> None:
        """Refuses later steps, and has the service forget the task once none is running."""
        self._connection.run(self._protocol.end())

    def _check_response(self, text: str) -> Conversation[Sequence[Reason]]:
        step = Step("final_response", {"response": text}, type="step.message", verb="POST")
        admitted = yield from self._protocol.admit(step, lambda _: None, "EVENT_FINAL_RESPONSE")
        yield from self._protocol.complete(admitted, {})
        return admitted.call.warnings

    def _enter(self) -> Conversation["Task"]:
        yield from self._protocol.start()
        self._outer = current.get()
        current.set(self)
        return self

    def _exit(self, failed: bool) -> Conversation[None]:
        current.set(self._outer)
        # The error that ended the task matters more than one in ending it.
        with contextlib.suppress(Undecided) if failed else contextlib.nullcontext():
            yield from self._protocol.end(failed)

    def __enter__(self) -> "Task":
        return self._connection.run(self._enter())

    def __exit__(self, kind: object, *_: object) -> None:
        self._connection.run(self._exit(kind is not None))

    async def __aenter__(self) -> "Task":
        return await self._connection.run_async(self._enter())

    async def __aexit__(self, kind: object, *_: object) -> None:
        await self._connection.run_async(self._exit(kind is not None))
