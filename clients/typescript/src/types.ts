/** What callers hand over and get back. */

import { status } from "@grpc/grpc-js";
import type { Approval, Provenance } from "./gen/pathwarden/v1/result.js";

/** An integer that a number cannot hold is a bigint, in both directions. */
export type JsonObject = Record<string, unknown>;

export type StepType =
  `step.${"resource" | "message" | "self" | "model" | "credential" | "exec" | "gate" | "unknown"}`;

/** What an agent is about to do. */
export interface Step<Input extends object = JsonObject> {
  name: string;
  input?: Input;
  /** The default is `step.unknown`, which the service's inventory classifies. */
  type?: StepType;
  verb?: "GET" | "POST" | "PATCH" | "DELETE";
  properties?: JsonObject;
  meta?: JsonObject;
  /** How long to wait for an approval, if one is needed. */
  approvalWaitMs?: number;
  /** The tools that a policy may put in this one's place. A redirect to any other is a block. */
  redirects?: Record<string, (call: Call) => unknown>;
}

/** The call to make. A policy may have changed it, so use this input and not the step's. */
export interface Call<Input extends object = JsonObject> {
  name: string;
  /** In its JSON form, as it was judged. */
  input: Input;
  warnings: Reason[];
  /** False if the call goes ahead only because the client fails open. */
  decided: boolean;
}

/** One policy's objection. */
export interface Reason {
  policy: string;
  reason: string;
  severity: string;
  details: JsonObject;
  /** The rule and the manifest, if the policy is of the current dialect. */
  provenance?: Provenance;
}

export class PathwardenError extends Error {}

/** The step must not run, and did not. `approval` is set if one is all that it lacks. */
export class Blocked extends PathwardenError {
  override name = "Blocked";

  constructor(
    readonly reasons: Reason[],
    readonly approval?: Approval,
    /** The step's number in its task if it was recorded as an attempt, and otherwise 0. */
    readonly recordedStep = 0,
  ) {
    super(["blocked by Pathwarden", ...reasons.map((each) => `${each.policy}: ${each.reason}`)].join("; "));
  }
}

/** There is no decision, so the step did not run. `outage`: the service cannot be reached or cannot answer. */
export class Undecided extends PathwardenError {
  override name = "Undecided";

  constructor(
    readonly code: status,
    details: string,
    readonly outage = false,
  ) {
    super(`no answer from Pathwarden: ${status[code]}: ${details}`);
  }
}

/** The step ran, but the service has not seen its result, which a policy might have redacted. */
export class Withheld extends PathwardenError {
  override name = "Withheld";

  constructor(cause: unknown) {
    super(`the step ran, but its result is withheld: ${messageOf(cause)}`, { cause });
  }
}

export function isOutage(error: unknown): boolean {
  return error instanceof Undecided && error.outage;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : typeof error === "string" ? error : "something was thrown";
}
