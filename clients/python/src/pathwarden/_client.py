"""Connects to the service."""

import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, final

import grpc

from . import _json
from ._connection import Connection, is_local, open_telemetry
from ._protocol import Protocol
from ._task import Task
from .v1.behavior_pb2 import EvalContext
from .v1.decision_pb2 import PipelineRequest, PipelineResponse


@final
class Client:
    """A connection to Pathwarden, for any number of tasks, threads and event loops.

    `address` is `HOST:PORT`, `https://HOST:PORT` or `unix:PATH`. Certificates and keys are PEM files.
    With `fail_open`, a step runs undecided while the service cannot be reached or cannot answer.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        token: str | None = None,
        ca_cert: str | Path | None = None,
        client_cert: str | Path | None = None,
        client_key: str | Path | None = None,
        timeout: float = 10,
        fail_open: bool = False,
        allow_insecure_token: bool = False,
        max_output_bytes: int = 4_000_000,
        traceparent: Callable[[], str | None] | None = None,
    ) -> None:
        address = address or os.environ.get("PATHWARDEN_SERVER") or "127.0.0.1:50051"
        token = (os.environ.get("PATHWARDEN_TOKEN", "") if token is None else token).strip()
        target = re.sub(r"^https?://(.*?)/?$", r"\1", address)
        files = (ca_cert, client_key, client_cert)
        secure = address.startswith("https://") or any(files)
        if not re.fullmatch(r"unix:.+|[^/\s]+", target):
            raise ValueError("the address must be HOST:PORT, https://HOST:PORT or unix:PATH")
        if not re.fullmatch(r"[ -~]*", token):
            raise ValueError("the token must be printable ASCII")
        if token and not (secure or is_local(target) or allow_insecure_token):
            raise ValueError("the token would travel in clear: use https://, or set allow_insecure_token")
        if bool(client_cert) != bool(client_key):
            raise ValueError("client_cert and client_key go together")
        if not (isinstance(fail_open, bool) and isinstance(allow_insecure_token, bool)):
            raise TypeError("fail_open and allow_insecure_token must be True or False")
        if not (timeout > 0 and max_output_bytes > 0):
            raise ValueError("timeout and max_output_bytes must be positive")

        options: list[tuple[str, Any]] = [
            ("grpc.max_receive_message_length", -1),
            ("grpc.max_reconnect_backoff_ms", 2000),
            ("grpc.enable_http_proxy", int(not is_local(target))),
        ]
        if target.startswith("unix:"):
            options.append(("grpc.default_authority", "localhost"))
        if secure:
            pems = [Path(file).read_bytes() if file else None for file in files]
            channel = grpc.secure_channel(target, grpc.ssl_channel_credentials(*pems), options)
        else:
            channel = grpc.insecure_channel(target, options)
        self._connection = Connection(channel, token, bool(client_cert), timeout, traceparent or open_telemetry())
        self._fail_open, self._max_output_bytes = fail_open, max_output_bytes

    def task(
        self,
        agent_id: str,
        task_id: str | None = None,
        *,
        parent: Task | None = None,
        inherit: bool = False,
        context: Mapping[str, Any] | None = None,
        metadata: Mapping[str, Any] | None = None,
        user_settings: Mapping[str, Any] | None = None,
        dialect: Literal["earlier", "current"] | None = None,
    ) -> Task:
        """A task, for `with` or `async with`. With `inherit`, the parent's steps count as its own.

        `context` holds fields of `EvalContext`, such as `risk_classification`. `dialect` is the Kyvvu dialect of
        the task's steps: by default the parent's, or else the earlier one.
        """
        facts = EvalContext(**(context or {}))
        facts.metadata_json = _json.part("metadata", metadata) or facts.metadata_json
        facts.user_settings_json = _json.part("user_settings", user_settings) or facts.user_settings_json
        ids = (agent_id, str(uuid.uuid4()) if task_id is None else task_id)
        above = parent._protocol if parent else None
        protocol = Protocol(ids, facts, above, inherit, dialect, self._fail_open, self._max_output_bytes)
        return Task(self._connection, protocol)

    def pipeline(self, requests: Iterable[PipelineRequest]) -> Iterator[PipelineResponse]:
        """A raw Pipeline stream: one reply for each request, in order. It has no deadline and never fails open."""
        replies: Iterator[PipelineResponse] = self._connection.stub.Pipeline(iter(requests), metadata=self.metadata())
        return replies

    @property
    def channel(self) -> grpc.Channel:
        """For the stubs in `pathwarden.v1`. Pass `metadata()` with each call."""
        return self._connection.channel

    def metadata(self) -> tuple[tuple[str, str], ...]:
        """The token and the current trace context."""
        return self._connection.metadata()

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
