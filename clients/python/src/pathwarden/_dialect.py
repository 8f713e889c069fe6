"""How a step of Kyvvu's current dialect says how it ended. A step of the earlier one is left alone."""

import json
from typing import Any

from . import _json
from .v1 import behavior_pb2 as behavior

_DONE = "pathwarden.done"
_ATTEMPTS = ("failed", "blocked", "abandoned")


def is_current(step: behavior.Behavior) -> bool:
    return step.dialect == behavior.DIALECT_CURRENT


def settle(step: behavior.Behavior, output: dict[str, Any] | None, failed: bool) -> behavior.Behavior:
    """The step with only its ending as output. `output` is the whole result, or None if that has no JSON form."""
    if not is_current(step):
        return step
    settled = behavior.Behavior()
    settled.CopyFrom(step)
    meta, ends = json.loads(step.meta_json or "{}"), {}
    if failed:
        ends["status"] = "failed"
        meta.pop(_DONE, None)
    elif output and output.get("status") in _ATTEMPTS:
        ends["status"], meta[_DONE] = output["status"], True
    if step.step_type == behavior.STEP_TYPE_GATE:
        properties = json.loads(step.properties_json or "{}")
        ends["decision"] = _settle_gate(properties, None if failed else output)
        settled.properties_json = _json.dump(properties)
    settled.meta_json, settled.output_json = _json.dump(meta) if meta else "", _json.dump(ends)
    return settled


def ending(step: behavior.Behavior) -> dict[str, Any]:
    """The members of a settled step's output that no cut may lose: without them a failure would count as done."""
    if not is_current(step):
        return {}
    output = json.loads(step.output_json or "{}")
    ends = {"status": output["status"]} if output.get("status") in _ATTEMPTS else {}
    if step.step_type == behavior.STEP_TYPE_GATE:
        ends["decision"] = output["decision"]
    return ends


def _settle_gate(properties: dict[str, Any], output: dict[str, Any] | None) -> str:
    """Completes both shapes, since a policy reads only its own. It passes if one says so and neither disagrees."""
    if not isinstance(guard := properties.get("guard"), dict):
        guard = properties["guard"] = {}
    if "check_type" in guard:
        properties.setdefault("kind", "human" if guard["check_type"] == "human_approval" else "guardrail")
    elif "kind" in properties:
        guard["check_type"] = "human_approval" if properties["kind"] == "human" else "guardrail"
    stated = guard.get("result", "pass") == "pass"
    passed = stated and output is not None and output.get("decision", guard.get("result")) == "pass"
    if stated:
        guard["result"] = "pass" if passed else "fail"
    return "pass" if passed else "deny"
