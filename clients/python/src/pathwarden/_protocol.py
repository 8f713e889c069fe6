"""What a task says to the service, and what it makes of the answers. No I/O."""

import contextlib
import json
import threading
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from google.protobuf.json_format import MessageToDict
from grpc import StatusCode

from . import _dialect, _json
from ._connection import Conversation, Rpc
from ._types import Blocked, Call, Reason, Step, Undecided, Withheld
from .v1 import behavior_pb2 as behavior
from .v1 import decision_pb2 as decision
from .v1 import result_pb2 as results

_RETRY_PAUSES = (0.1, 0.4, 1.5)
_RELEASE_TIMEOUT = 2.0
_MAX_DEPTH = 64
_MAX_BACKLOG_BYTES = 16_000_000
_REFUSALS = (StatusCode.INVALID_ARGUMENT, StatusCode.RESOURCE_EXHAUSTED, StatusCode.PERMISSION_DENIED)
# Ends the action id of a current step that ran undecided. A lost reply may have spent the plain id on an attempt.
_UNDECIDED = ".undecided"


@dataclass(frozen=True)
class Admitted:
    """A step that may run: the function to run, its call, and the step as it is to be recorded."""

    function: Callable[[Call], Any]
    call: Call
    step: behavior.Behavior


def _reasons(result: results.EvalResult) -> list[Reason]:
    severities = {1: "low", 2: "medium", 3: "high"}
    return [
        Reason(
            each.name,
            each.reason,
            severities.get(each.severity, "critical"),
            MessageToDict(each.violation_details),
            each.provenance if each.HasField("provenance") else None,
        )
        for each in result.policies
        if each.violated and not each.shadow
    ]


def _passes(result: results.EvalResult) -> bool:
    return result.action in (results.ACTION_ALLOW, results.ACTION_WARN) and not result.blocked


def _with_output(step: behavior.Behavior, text: str, whole: bool) -> behavior.Behavior:
    changed = behavior.Behavior()
    changed.CopyFrom(step)
    ending = _dialect.ending(step)
    changed.output_json = _json.dump(json.loads(text) | ending) if ending else text
    if not whole:
        changed.meta_json = _json.dump({**json.loads(step.meta_json or "{}"), "output_truncated": True})
    return changed


class Protocol:
    def __init__(
        self,
        ids: tuple[str, str],
        context: behavior.EvalContext,
        parent: "Protocol | None",
        inherit: bool,
        dialect: str | None,
        fail_open: bool,
        max_output_bytes: int,
    ) -> None:
        if inherit and not parent:
            raise Undecided(StatusCode.INVALID_ARGUMENT, "inherit: needs a parent")
        self.agent_id, self.task_id = ids
        self._context, self._fail_open, self._max_output_bytes = context, fail_open, max_output_bytes
        self._ancestor = parent if inherit else None
        self._dialect: str | None = parent._dialect if parent and dialect is None else dialect
        if self._dialect not in (None, "earlier", "current"):
            raise Undecided(StatusCode.INVALID_ARGUMENT, "dialect: must be earlier or current")
        self._lock = threading.Lock()
        # What has happened and is not yet recorded, oldest first.
        self._backlog: deque[behavior.Behavior] = deque()
        self._backlog_bytes = self._running = 0
        self._ended = self._failed = False
        lineage = {"parent_agent_id": parent.agent_id, "parent_task_id": parent.task_id} if parent else None
        meta = _json.part("meta", lineage)
        self._owe(self._behavior(step_type="STEP_TYPE_TASK_START", step_name="task", meta_json=meta, inherit=inherit))

    def start(self) -> Conversation[None]:
        try:
            yield from self._catch_up(patient=not self._fail_open)
        except Undecided as error:
            if not self._fails_open(error):
                raise

    def end(self, failed: bool = False) -> Conversation[None]:
        """If steps are running, the last of them has the task forgotten: subtasks must get them first."""
        with self._lock:
            self._failed |= failed
            due, self._ended = not (self._ended or self._running), True
        if due:
            yield from self._forget()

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
            if result is not None and result.HasField("obligation"):
                obligation = result.obligation
                if obligation.step_name != step.name:
                    if obligation.step_name not in step.redirects:
                        why = f"redirects the call to {obligation.step_name}, which is not among the step's redirects"
                        raise Blocked([Reason(obligation.policy, why)])
                    function = step.redirects[obligation.step_name]
                changed = _json.unround(json.loads(intended.input_json), json.loads(obligation.input_json))
                intended.step_name, intended.input_json = obligation.step_name, _json.dump(changed)
            warnings = [] if result is None else _reasons(result)
            call = Call(intended.step_name, json.loads(intended.input_json), warnings, decided=result is not None)
            with self._lock:
                self._require_live()
                self._running += 1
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
        if result is None and _dialect.is_current(intended):
            intended.action_id += _UNDECIDED
        return Admitted(function, call, intended)

    def complete(self, admitted: Admitted, value: Any, failed: bool = False) -> Conversation[Any]:
        """Records the result, and returns what may be passed on. Each admitted step comes here once."""
        try:
            passed = yield from self._record_result(admitted, value, failed)
        except GeneratorExit:
            raise
        except BaseException:
            yield from self._leave()
            raise
        yield from self._leave()
        return passed

    def fail(self, admitted: Admitted, error: BaseException) -> Conversation[None]:
        """A tool that failed may have had effects."""
        message = ""
        with contextlib.suppress(Exception):
            message = str(error)
        with contextlib.suppress(Withheld):
            output = {"error": {"type": type(error).__name__, "message": message}}
            yield from self.complete(admitted, output, failed=True)

    def _behavior(self, **fields: Any) -> behavior.Behavior:
        if self._dialect == "current":
            fields["dialect"] = behavior.DIALECT_CURRENT
        try:
            return behavior.Behavior(agent_id=self.agent_id, task_id=self.task_id, action_id=uuid.uuid4().hex, **fields)
        except (TypeError, ValueError) as error:
            raise Undecided(StatusCode.INVALID_ARGUMENT, str(error)) from error

    def _require_live(self) -> None:
        # The service has forgotten an ended task, and would judge the step against no history.
        if self._ended:
            raise Undecided(StatusCode.FAILED_PRECONDITION, "the task has ended")

    def _fails_open(self, error: Undecided) -> bool:
        return self._fail_open and error.outage and self._backlog_bytes < _MAX_BACKLOG_BYTES

    def _leave(self) -> Conversation[None]:
        with self._lock:
            self._running -= 1
            due = self._ended and not self._running
        if due:
            with contextlib.suppress(Undecided):
                yield from self._forget()

    def _forget(self) -> Conversation[None]:
        try:
            yield from self._catch_up(patient=False)
            if self._dialect == "current":
                step_type = "STEP_TYPE_TASK_ERROR" if self._failed else "STEP_TYPE_TASK_END"
                with contextlib.suppress(Undecided):  # The task must be forgotten even so, or its id stays taken.
                    yield from self._record(self._behavior(step_type=step_type, step_name="task"), patient=False)
            yield Rpc("EndTask", decision.EndTaskRequest(agent_id=self.agent_id, task_id=self.task_id))
        except Undecided as error:
            if not error.outage:  # The service sweeps a task that nobody ends.
                raise

    def _owe(self, step: behavior.Behavior) -> None:
        with self._lock:
            self._backlog.append(step)
            self._backlog_bytes += step.ByteSize()

    def _catch_up(self, patient: bool) -> Conversation[None]:
        """Records the backlog, after that of the tasks which this one inherits from."""
        if self._ancestor:
            yield from self._ancestor._catch_up(patient)
        while True:
            with self._lock:
                if not self._backlog:
                    return
                step = self._backlog[0]
            yield from self._deliver(step, patient)
            with self._lock:
                if self._backlog and self._backlog[0] is step:
                    self._backlog_bytes -= self._backlog.popleft().ByteSize()

    def _decide(self, intended: behavior.Behavior, wait: float) -> Conversation[results.EvalResult | None]:
        """The decision that lets the step pass, or None to fail open."""
        request = decision.EvaluateRequest(
            intended=intended, context=self._context, hold=True, violations_only=True, accepts_obligations=True
        )
        try:
            yield from self._catch_up(patient=False)
            reply: decision.EvaluateResponse = yield Rpc("Evaluate", request)
        except Undecided as error:
            if self._fails_open(error):
                return None
            raise
        # From here on nothing fails open: the step is known to be blocked.
        result = reply.result
        if not _passes(result) and wait > 0 and result.approval.state == results.APPROVAL_STATE_PENDING:
            pending = decision.AwaitApprovalRequest(agent_id=self.agent_id, approval_id=result.approval.id)
            with contextlib.suppress(Undecided):
                result.approval.CopyFrom((yield Rpc("AwaitApproval", pending, min(wait, 1e6))).approval)
            if result.approval.state == results.APPROVAL_STATE_APPROVED:
                reply = yield Rpc("Evaluate", request)
                result = reply.result
        if not _passes(result):
            approval = result.approval if result.HasField("approval") else None
            raise Blocked(_reasons(result), approval, reply.recorded_step)
        return result

    def _record_result(self, admitted: Admitted, value: Any, failed: bool) -> Conversation[Any]:
        try:
            plain, seen = _json.view(value)
            output = plain if isinstance(plain, dict) else {"result": plain}
            text = _json.fit(output, self._max_output_bytes, _MAX_DEPTH)
            step = _dialect.settle(admitted.step, output, failed)
            step = _with_output(step, text, whole=seen and text == _json.dump(output))
        except Exception as error:
            step = _dialect.settle(admitted.step, None, failed)
            with contextlib.suppress(Undecided):
                yield from self._report(_with_output(step, "{}", whole=False), admitted.call.decided)
            raise Withheld("the step ran, but its result has no JSON form") from error
        try:
            redacted = yield from self._report(step, admitted.call.decided)
        except Undecided as error:
            if error.outage and not admitted.call.decided:
                return value
            raise Withheld(f"the step ran, but its result could not be recorded: {error}") from error
        if not redacted:
            return value
        output = _json.unround(output, json.loads(redacted))
        return output if isinstance(plain, dict) else output.get("result")

    def _report(self, step: behavior.Behavior, decided: bool) -> Conversation[str]:
        """Records a step that ran, or leaves it in the backlog. Returns its redacted output, if there is one."""
        try:
            yield from self._catch_up(decided)
            return (yield from self._deliver(step, decided))
        except BaseException as error:
            # One that the service will never take stays held, which counts too.
            if not (decided and isinstance(error, Undecided) and error.code in _REFUSALS):
                self._owe(step)
            raise

    def _deliver(self, step: behavior.Behavior, patient: bool) -> Conversation[str]:
        """Cuts the output until the service takes it."""
        depth = _MAX_DEPTH
        while True:
            try:
                return (yield from self._record(step, patient)).output_json
            except Undecided as error:
                limit = error.code == StatusCode.RESOURCE_EXHAUSTED
                if not (limit or error.code == StatusCode.INVALID_ARGUMENT):
                    raise
                ending = _dialect.ending(step)
                rest = {key: each for key, each in json.loads(step.output_json or "{}").items() if key not in ending}
                if not rest:
                    raise
                size = len(_json.dump(rest).encode()) // 2 if limit else 0
                if "--max-json-depth" in error.message and depth > 1:
                    size, depth = self._max_output_bytes, depth // 2
            step = _with_output(step, _json.fit(rest, size, depth), whole=False)

    def _record(self, step: behavior.Behavior, patient: bool) -> Conversation[decision.RecordResponse]:
        pauses = list(_RETRY_PAUSES if patient else ())
        while True:
            try:
                if step.action_id.endswith(_UNDECIDED):
                    held = decision.ReleaseRequest(agent_id=self.agent_id, task_id=self.task_id)
                    held.action_id = step.action_id.removesuffix(_UNDECIDED)
                    yield Rpc("Release", held)
                reply: decision.RecordResponse = yield Rpc(
                    "Record", decision.RecordRequest(step=step, context=self._context)
                )
                return reply
            except Undecided as error:
                if not (error.outage and pauses):
                    raise
            yield pauses.pop(0)
