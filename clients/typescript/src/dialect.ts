/** How a step of Kyvvu's current dialect says how it ended. A step of the earlier one is left alone. */

import { type Behavior, Dialect, StepType } from "./gen/pathwarden/v1/behavior.js";
import { dump, isObject, parse } from "./json.js";
import type { JsonObject } from "./types.js";

const DONE = "pathwarden.done";
const ATTEMPTS: unknown[] = ["failed", "blocked", "abandoned"];

const object = (text: string) => parse(text || "{}") as JsonObject;

/** The step with only its ending as output. `output` is the whole result, unless that has no JSON form. */
export function settle(step: Behavior, output: JsonObject | undefined, failed: boolean): Behavior {
  if (step.dialect !== Dialect.DIALECT_CURRENT) return step;
  const meta = object(step.metaJson);
  const ends: JsonObject = {};
  let { propertiesJson } = step;
  if (failed) {
    ends.status = "failed";
    Reflect.deleteProperty(meta, DONE);
  } else if (ATTEMPTS.includes(output?.status)) {
    ends.status = output?.status;
    meta[DONE] = true;
  }
  if (step.stepType === StepType.STEP_TYPE_GATE) {
    const properties = object(propertiesJson);
    ends.decision = settleGate(properties, failed ? undefined : output);
    propertiesJson = dump(properties);
  }
  return { ...step, propertiesJson, metaJson: Object.keys(meta).length > 0 ? dump(meta) : "", outputJson: dump(ends) };
}

/** The members of a settled step's output that no cut may lose: without them a failure would count as done. */
export function ending(step: Behavior): JsonObject {
  if (step.dialect !== Dialect.DIALECT_CURRENT) return {};
  const { status, decision } = object(step.outputJson);
  const isGate = step.stepType === StepType.STEP_TYPE_GATE;
  return { ...(ATTEMPTS.includes(status) && { status }), ...(isGate && { decision }) };
}

/** Completes both shapes, since a policy reads only its own. It passes if one says so and neither disagrees. */
function settleGate(properties: JsonObject, output?: JsonObject): string {
  const guard = isObject(properties.guard) ? properties.guard : {};
  properties.guard = guard;
  if (!("check_type" in guard)) {
    if ("kind" in properties) guard.check_type = properties.kind === "human" ? "human_approval" : "guardrail";
  } else if (!("kind" in properties)) {
    properties.kind = guard.check_type === "human_approval" ? "human" : "guardrail";
  }
  if ("result" in guard && guard.result !== "pass") return "deny";
  const passed = output !== undefined && ("decision" in output ? output.decision : guard.result) === "pass";
  guard.result = passed ? "pass" : "fail";
  return passed ? "pass" : "deny";
}
