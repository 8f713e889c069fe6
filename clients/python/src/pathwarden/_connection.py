"""The channel, and two ways to run a conversation over it: blocking, and on an event loop."""

import asyncio
import contextlib
import importlib
import ipaddress
import re
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, TypeVar

import grpc

from ._types import Undecided
from .v1.decision_pb2_grpc import DecisionServiceStub

T = TypeVar("T")

_TRACEPARENT = re.compile(r"[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}")
# gRPC reports a refused certificate with the same code as a service that is down.
_TLS_FAILURE = re.compile(r"\b(tls|ssl|tsi)[_ :v]|certificate|handshake failed|verification", re.IGNORECASE)


@dataclass(frozen=True)
class Rpc:
    method: str
    request: Any
    timeout: float | None = None


# Yields calls to make and seconds to pause, so that one piece of logic serves both ways.
Conversation = Generator[Rpc | float, Any, T]


def is_local(target: str) -> bool:
    host = target.rsplit(":", 1)[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or target.startswith("unix:")


def open_telemetry() -> Callable[[], str | None]:
    """Reads the current span's traceparent, if OpenTelemetry is installed."""
    try:
        propagate = importlib.import_module("opentelemetry.propagate")
    except ImportError:
        return lambda: None

    def current() -> str | None:
        carrier: dict[str, str] = {}
        propagate.inject(carrier)
        return carrier.get("traceparent")

    return current


class Connection:
    def __init__(
        self, channel: grpc.Channel, token: str, has_cert: bool, timeout: float, trace: Callable[[], str | None]
    ) -> None:
        self.channel, self.stub, self.timeout = channel, DecisionServiceStub(channel), timeout
        self._token, self._trace = token, trace
        # A refused client certificate can look like any closed connection, until one has been accepted.
        self._unproven = has_cert
        self._closed = False

    def close(self) -> None:
        self._closed = True
        self.channel.close()

    def metadata(self) -> tuple[tuple[str, str], ...]:
        pairs = [("authorization", f"Bearer {self._token}")] if self._token else []
        if _TRACEPARENT.fullmatch(traceparent := self._trace() or ""):
            pairs.append(("traceparent", traceparent))
        return tuple(pairs)

    def run(self, conversation: Conversation[T]) -> T:
        resume: Callable[[Any], Rpc | float] = conversation.send
        answer: Any = None
        while True:
            try:
                wanted = resume(answer)
            except StopIteration as end:
                result: T = end.value
                return result
            try:
                resume, answer = conversation.send, self._block(wanted)
            except BaseException as error:  # noqa: BLE001 - the conversation raises it again
                resume, answer = conversation.throw, self._explain(error)

    async def run_async(self, conversation: Conversation[T]) -> T:
        resume: Callable[[Any], Rpc | float] = conversation.send
        answer: Any = None
        while True:
            try:
                wanted = resume(answer)
            except StopIteration as end:
                result: T = end.value
                return result
            try:
                resume, answer = conversation.send, await self._wait(wanted)
            except (Exception, asyncio.CancelledError) as error:  # noqa: BLE001 - as above
                resume, answer = conversation.throw, self._explain(error)

    def _explain(self, error: BaseException) -> BaseException:
        if self._closed and isinstance(error, Exception):
            return Undecided(grpc.StatusCode.CANCELLED, "the client is closed")
        if not isinstance(error, grpc.RpcError):
            return error
        code, message = error.code(), error.details() or ""
        silent = code in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED)
        return Undecided(code, message, outage=silent and not self._unproven and not _TLS_FAILURE.search(message))

    def _block(self, wanted: Rpc | float) -> Any:
        if not isinstance(wanted, Rpc):
            return time.sleep(wanted)
        method = getattr(self.stub, wanted.method)
        reply = method(wanted.request, timeout=wanted.timeout or self.timeout, metadata=self.metadata())
        self._unproven = False
        return reply

    async def _wait(self, wanted: Rpc | float) -> Any:
        if not isinstance(wanted, Rpc):
            return await asyncio.sleep(wanted)
        loop, done = asyncio.get_running_loop(), asyncio.Event()
        method = getattr(self.stub, wanted.method)
        call = method.future(wanted.request, timeout=wanted.timeout or self.timeout, metadata=self.metadata())

        def wake(_: object) -> None:
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(done.set)

        call.add_done_callback(wake)
        try:
            await done.wait()
        except asyncio.CancelledError:
            # Other calls go on: a step that ran must still be recorded.
            if wanted.method in ("Evaluate", "AwaitApproval"):
                call.cancel()
            raise
        reply = call.result()
        self._unproven = False
        return reply
