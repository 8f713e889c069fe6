"""What callers hand over and get back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import grpc

from .v1.result_pb2 import Approval, Provenance

StepType = Literal[
    "step.resource",
    "step.message",
    "step.self",
    "step.model",
    "step.credential",
    "step.exec",
    "step.gate",
    "step.unknown",
]
Verb = Literal["GET", "POST", "PATCH", "DELETE"]


@dataclass(frozen=True)
class Reason:
    """One policy's objection."""

    policy: str
    reason: str
    severity: str = "critical"
    details: dict[str, Any] = field(default_factory=dict)
    provenance: Provenance | None = None
    """The rule and the manifest, if the policy is of the current dialect."""


@dataclass(frozen=True)
class Call:
    """The call to make. A policy may have changed it, so use this input and not the step's."""

    name: str
    input: dict[str, Any]
    warnings: Sequence[Reason] = ()
    decided: bool = True
    """False if the call goes ahead only because the client fails open."""


@dataclass(frozen=True)
class Step:
    """What an agent is about to do. The service's inventory classifies a `step.unknown`."""

    name: str
    input: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    type: StepType = "step.unknown"
    verb: Verb | None = None
    properties: Mapping[str, Any] | None = None
    meta: Mapping[str, Any] | None = None
    approval_wait: float = 0
    """How many seconds to wait for an approval, if one is needed."""
    redirects: Mapping[str, Callable[[Call], Any]] = field(default_factory=dict)
    """The tools that a policy may put in this one's place. A redirect to any other is a block."""


class PathwardenError(Exception):
    """The base of this package's errors."""


class Blocked(PathwardenError):
    """The step must not run, and did not. `approval` is set if one is all that it lacks.

    `recorded_step` is its number in the task if it was recorded as an attempt, and otherwise 0.
    """

    def __init__(self, reasons: Sequence[Reason], approval: Approval | None = None, recorded_step: int = 0) -> None:
        super().__init__(reasons, approval)
        self.reasons, self.approval, self.recorded_step = reasons, approval, recorded_step

    def __str__(self) -> str:
        return "; ".join(["blocked by Pathwarden", *(f"{each.policy}: {each.reason}" for each in self.reasons)])


class Undecided(PathwardenError):
    """There is no decision, so the step did not run. `outage`: the service cannot be reached or cannot answer."""

    def __init__(self, code: grpc.StatusCode, message: str, outage: bool = False) -> None:
        super().__init__(code, message, outage)
        self.code, self.message, self.outage = code, message, outage

    def __str__(self) -> str:
        return f"no answer from Pathwarden: {self.code.name}: {self.message}"


class Withheld(PathwardenError):
    """The step ran, but the service has not seen its result, which a policy might have redacted."""
