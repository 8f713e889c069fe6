"""What a task says to the service, and what it makes of the answers. No I/O."""

import contextlib
import json
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from google.protobuf.json_format import MessageToDict
from grpc import StatusCode

from . import _json
from ._connection import Conversation, Rpc
from ._types import Blocked, Call, Reason, Step, Undecided, Withheld
from .v1 import behavior_pb2 as behavior
from .v1 import decision_pb2 as decision
from .v1 import result_pb2 as results

_RETRY_PAUSES = (0.1, 0.4, 1.5)
_RELEASE_TIMEOUT = 2.0
_MAX_DEPTH = 64


@dataclass(frozen=True)
class Admitted:
    """A step that may run: the function to run, its call, and the step as it is to be recorded."""

    function: Callable[[Call], Any]
    call: Call
    step: behavior.Behavior


def _reasons(result: results.EvalResult) -> list[Reason]:
    severities = {1: "low", 2: "medium", 3: "high"}
    return [
        Reason(each.name, each.reason, severities.get(each.severity, "critical"), MessageToDict(each.violation_details))
        for each in result.policies
        if each.violated and not each.shadow
    ]


def _passes(result: results.EvalResult) -> bool:
    return result.action in (results.ACTION_ALLOW, results.ACTION_WARN) and not result.blocked


class Protocol:
    def __init__(
        self,
        ids: tuple[str, str],
        context: behavior.EvalContext,
        lineage: Mapping[str, str] | None,
        inherit: bool,
        fail_open: bool,
        max_output_bytes: int,
    ) -> None:
        if inherit and not lineage:
            raise Undecided(StatusCode.INVALID_ARGUMENT, "inherit: needs a parent")
        self.agent_id, self.task_id = ids
        self._context, self._fail_open, self._max_output_bytes = context, fail_open, max_output_bytes
        self._start = self._behavior(
            step_type="STEP_TYPE_TASK_START", step_name="task", meta_json=_json.part("meta", lineage), inherit=inherit
        )
        self._started = self._ended = False

    def start(self) -> Conversation[None]:
        try:
            yield from self._ensure_started()
        except Undecided as error:
            if not (self._fail_open and error.outage):
                raise

    def end(self) -> Conversation[None]:
        if self._ended:
            return
        self._ended = True
        try:
            yield Rpc("EndTask", decision.EndTaskRequest(agent_id=self.agent_id, task_id=self.task_id))
        except Undecided as error:
            if not error.outage:  # The service sweeps a task that nobody ends.
                raise

    def admit(self, step: Step, function: Callable[[Call], Any], event: str | None = None) -> Conversation[Admitted]:
        intended = self._behavior(
            step_type="STEP_TYPE_" + step.type.removeprefix("step.").upper(),
            verb=step.verb and f"VERB_{step.verb}",
            step_name=step.name,
            event=event,
            input_json=_json.part("input", step.input) or "{}",
            properties_json=_json.part("properties", step.properties),
            meta_json=_json.part("meta", step.meta),
        )
        self._require_live()
        result = None
        try:
            result = yield from self._decide(intended, step.approval_wait)
            self._require_live()
            if result is not None and result.HasField("obligation"):
                obligation = result.obligation
                if obligation.step_name != step.name:
                    if obligation.step_name not in step.redirects:
                        why = f"redirects the call to {obligation.step_name}, which is not among the step's redirects"
                        raise Blocked([Reason(obligation.policy, why)])
                    function = step.redirects[obligation.step_name]
                intended.step_name, intended.input_json = obligation.step_name, obligation.input_json
            warnings = [] if result is None else _reasons(result)
            call = Call(intended.step_name, json.loads(intended.input_json), warnings, decided=result is not None)
        except GeneratorExit:
            raise
        except BaseException as error:
            # The step may be held although it will not run, as when the reply was lost.
            if result is not None or not isinstance(error, Blocked):
                held = decision.ReleaseRequest(agent_id=self.agent_id, task_id=self.task_id)
                held.action_id = intended.action_id
                with contextlib.suppress(Undecided):
                    yield Rpc("Release", held, _RELEASE_TIMEOUT)
            raise
        return Admitted(function, call, intended)

    def complete(self, admitted: Admitted, value: Any) -> Conversation[Any]:
        """Records the result, and returns what may be passed on."""
        try:
            output = _json.plain(value, lenient=True)
            wrapped = not isinstance(output, dict)
            output = {"result": output} if wrapped else output
            whole = _json.dump(output)
        except Exception as error:
            with contextlib.suppress(Undecided):
                yield from self._record_output(admitted, {}, None)
            raise Withheld("the step ran, but its result has no JSON form") from error
        try:
            redacted = yield from self._record_output(admitted, output, whole)
        except Undecided as error:
            if error.outage and not admitted.call.decided:
                return value
            raise Withheld(f"the step ran, but its result could not be recorded: {error}") from error
        if not redacted:
            return value
        return json.loads(redacted).get("result") if wrapped else json.loads(redacted)

    def fail(self, admitted: Admitted, error: BaseException) -> Conversation[None]:
        """A tool that failed may have had effects. If it cannot be recorded it stays held, which counts too."""
        with contextlib.suppress(Withheld):
            yield from self.complete(admitted, {"error": {"type": type(error).__name__, "message": error}})

    def _behavior(self, **fields: Any) -> behavior.Behavior:
        try:
            return behavior.Behavior(agent_id=self.agent_id, task_id=self.task_id, action_id=uuid.uuid4().hex, **fields)
        except (TypeError, ValueError) as error:
            raise Undecided(StatusCode.INVALID_ARGUMENT, str(error)) from error

    def _require_live(self) -> None:
        # The service has forgotten an ended task, and would judge the step against no history.
        if self._ended:
            raise Undecided(StatusCode.FAILED_PRECONDITION, "the task has ended")

    def _ensure_started(self) -> Conversation[None]:
        """A start that an outage swallowed is made up for, so that a subtask still inherits."""
        if not self._started:
            yield from self._record(self._start, patient=not self._fail_open)
            self._started = True

    def _decide(self, intended: behavior.Behavior, wait: float) -> Conversation[results.EvalResult | None]:
        """The decision that lets the step pass, or None to fail open."""
        request = decision.EvaluateRequest(
            intended=intended, context=self._context, hold=True, violations_only=True, accepts_obligations=True
        )
        try:
            yield from self._ensure_started()
            result: results.EvalResult = (yield Rpc("Evaluate", request)).result
        except Undecided as error:
            if self._fail_open and error.outage:
                return None
            raise
        # From here on nothing fails open: the step is known to be blocked.
        if not _passes(result) and wait > 0 and result.approval.state == results.APPROVAL_STATE_PENDING:
            pending = decision.AwaitApprovalRequest(agent_id=self.agent_id, approval_id=result.approval.id)
            with contextlib.suppress(Undecided):
                result.approval.CopyFrom((yield Rpc("AwaitApproval", pending, min(wait, 1e6))).approval)
            if result.approval.state == results.APPROVAL_STATE_APPROVED:
                result = (yield Rpc("Evaluate", request)).result
        if not _passes(result):
            raise Blocked(_reasons(result), result.approval if result.HasField("approval") else None)
        return result

    def _record_output(self, admitted: Admitted, output: dict[str, Any], whole: str | None) -> Conversation[str]:
        """Cuts the output until the service takes it. Returns its redacted form, if there is one."""
        step, size, depth = admitted.step, self._max_output_bytes, _MAX_DEPTH
        while True:
            step.output_json = _json.fit(output, size, depth)
            if step.output_json != whole:
                step.meta_json = _json.dump({**json.loads(step.meta_json or "{}"), "output_truncated": True})
            try:
                return (yield from self._record(step, patient=admitted.call.decided)).output_json
            except Undecided as error:
                if error.code == StatusCode.INVALID_ARGUMENT and output:
                    yield from self._record_output(admitted, {}, None)
                if error.code != StatusCode.RESOURCE_EXHAUSTED or step.output_json == "{}":
                    raise
                if "--max-json-depth" in error.message and depth > 1:
                    depth //= 2
                else:
                    size = len(step.output_json.encode()) // 2

    def _record(self, step: behavior.Behavior, patient: bool) -> Conversation[decision.RecordResponse]:
        pauses = list(_RETRY_PAUSES if patient else ())
        while True:
            try:
                reply: decision.RecordResponse = yield Rpc(
                    "Record", decision.RecordRequest(step=step, context=self._context)
                )
                return reply
            except Undecided as error:
                if not (error.outage and pauses):
                    raise
            yield pauses.pop(0)
