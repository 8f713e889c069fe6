/* eslint-disable @typescript-eslint/unbound-method -- Connection.invoke binds the stub's methods. */

import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { status } from "@grpc/grpc-js";
import type { Connection } from "./connection.js";
import { Behavior, EvalContext, Event, StepType, Verb } from "./gen/pathwarden/v1/behavior.js";
import { EvaluateRequest, type RecordResponse } from "./gen/pathwarden/v1/decision.js";
import { Action, ApprovalState, type EvalResult } from "./gen/pathwarden/v1/result.js";
import { dump, fit, isObject, parse, part } from "./json.js";
import { Blocked, type Call, type JsonObject, type Reason, type Step } from "./types.js";
import { Undecided, Withheld, isOutage, messageOf } from "./types.js";

export interface TaskOptions {
  agentId: string;
  /** Random by default. */
  id?: string;
  parent?: Task;
  /** Makes the parent's steps count as this task's own. */
  inherit?: boolean;
  context?: Partial<Omit<EvalContext, `${"metadata" | "userSettings"}${"" | "Json"}`>>;
  metadata?: JsonObject;
  userSettings?: JsonObject;
}

/** A step that may run: its call, and the step as it is to be recorded. */
interface Admitted {
  call: Call;
  step: Behavior;
  redirect?: (call: Call) => unknown;
}

const RETRY_PAUSES_MS = [100, 400, 1500];
const RELEASE_TIMEOUT_MS = 2000;
const MAX_DEPTH = 64;

const ignore = () => undefined;

function reasons(result?: EvalResult): Reason[] {
  const objections = (result?.policies ?? []).filter((each) => each.violated && !each.shadow);
  return objections.map((each) => ({
    policy: each.name,
    reason: each.reason,
    severity: ["low", "medium", "high"][each.severity - 1] ?? "critical",
    details: each.violationDetails ?? {},
  }));
}

function passes(result?: EvalResult): boolean {
  return (result?.action === Action.ACTION_ALLOW || result?.action === Action.ACTION_WARN) && !result.blocked;
}

function member<T>(enumeration: Record<string, T | string>, prefix: string, name: string): T {
  const value = enumeration[`${prefix}_${name.replace(/^step\./, "")}`.toUpperCase()];
  if (value === undefined) throw new Undecided(status.INVALID_ARGUMENT, `${prefix}: ${name} is unknown`);
  return value as T;
}

/** A run of steps that are judged together. */
export class Task {
  readonly agentId: string;
  readonly id: string;
  readonly #connection: Connection;
  readonly #context: EvalContext;
  #unrecordedStart?: Behavior;
  #ended = false;

  private constructor(connection: Connection, options: TaskOptions) {
    const { parent, inherit } = options;
    if (inherit && !parent) throw new Undecided(status.INVALID_ARGUMENT, "inherit: needs a parent");
    this.agentId = options.agentId;
    this.id = options.id ?? randomUUID();
    this.#connection = connection;
    this.#context = EvalContext.create({
      ...options.context,
      metadataJson: part("metadata", options.metadata),
      userSettingsJson: part("userSettings", options.userSettings),
    });
    const metaJson = part("meta", parent && { parent_agent_id: parent.agentId, parent_task_id: parent.id });
    const stepType = StepType.STEP_TYPE_TASK_START;
    this.#unrecordedStart = this.#behavior({ stepType, stepName: "task", metaJson, inherit });
  }

  static async start(connection: Connection, options: TaskOptions): Promise<Task> {
    const task = new Task(connection, options);
    try {
      await task.#ensureStarted();
    } catch (error) {
      if (!(connection.failOpen && isOutage(error))) throw error;
    }
    return task;
  }

  /**
   * Holds the step, runs `fn`, and records its result or its failure. Returns the result or, if a
   * policy redacts it, its redacted JSON form. Throws `Blocked` or `Undecided` if `fn` did not run,
   * and `Withheld` if its result could not be recorded.
   */
  async guard<T, Input extends object = JsonObject>(
    step: Step<Input>,
    fn: (call: Call<Input>) => T | Promise<T>,
  ): Promise<T> {
    const admitted = await this.#admit(step);
    const { call, redirect } = admitted;
    let value: unknown;
    try {
      value = await (redirect ? redirect(call) : fn(call as Call<Input>));
    } catch (error) {
      // It may have had effects. If it cannot be recorded it stays held, which counts too.
      await this.#complete(admitted, { error: { message: messageOf(error) } }).catch(ignore);
      throw error;
    }
    return (await this.#complete(admitted, value)) as T;
  }

  /** Judges and records the answer for the user. Returns the warnings, or throws as `guard` does. */
  async checkResponse(text: string): Promise<Reason[]> {
    const step: Step = { name: "final_response", input: { response: text }, type: "step.message", verb: "POST" };
    const admitted = await this.#admit(step, Event.EVENT_FINAL_RESPONSE);
    await this.#complete(admitted, {});
    return admitted.call.warnings;
  }

  /** Has the service forget the task. Later steps are refused. */
  async end(): Promise<void> {
    if (this.#ended) return;
    this.#ended = true;
    try {
      await this.#connection.invoke(this.#connection.stub.endTask, { agentId: this.agentId, taskId: this.id });
    } catch (error) {
      // The service sweeps a task that nobody ends.
      if (!isOutage(error)) throw error;
    }
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.end();
  }

  #behavior(fields: Partial<Behavior>): Behavior {
    return Behavior.create({ agentId: this.agentId, taskId: this.id, actionId: randomUUID(), ...fields });
  }

  /** The service has forgotten an ended task, and would judge the step against no history. */
  #requireLive(): void {
    if (this.#ended) throw new Undecided(status.FAILED_PRECONDITION, "the task has ended");
  }

  /** A start that an outage swallowed is made up for, so that a subtask still inherits. */
  async #ensureStarted(): Promise<void> {
    if (this.#unrecordedStart) await this.#record(this.#unrecordedStart, !this.#connection.failOpen);
    this.#unrecordedStart = undefined;
  }

  async #admit(asked: Step<object>, event?: Event): Promise<Admitted> {
    const step = this.#behavior({
      stepType: member<StepType>(StepType, "step_type", asked.type ?? "step.unknown"),
      verb: member<Verb>(Verb, "verb", asked.verb ?? "unspecified"),
      stepName: asked.name,
      event,
      inputJson: part("input", asked.input ?? {}),
      propertiesJson: part("properties", asked.properties),
      metaJson: part("meta", asked.meta),
    });
    this.#requireLive();
    let result: EvalResult | undefined;
    try {
      result = await this.#decide(step, asked.approvalWaitMs ?? 0);
      this.#requireLive();
      const { stepName, inputJson } = result?.obligation ?? step;
      const input = parse(inputJson) as JsonObject;
      const call = { name: stepName, input, warnings: reasons(result), decided: result !== undefined };
      const admitted = { call, step: { ...step, stepName, inputJson } };
      if (stepName === step.stepName) return admitted;
      const redirect = new Map(Object.entries(asked.redirects ?? {})).get(stepName);
      if (redirect) return { ...admitted, redirect };
      const reason = `redirects the call to ${stepName}, which is not among the step's redirects`;
      throw new Blocked([{ policy: result?.obligation?.policy ?? "", reason, severity: "critical", details: {} }]);
    } catch (error) {
      // The step may be held although it will not run, as when the reply was lost.
      if (result || !(error instanceof Blocked)) {
        const held = { agentId: this.agentId, taskId: this.id, actionId: step.actionId };
        await this.#connection.invoke(this.#connection.stub.release, held, RELEASE_TIMEOUT_MS).catch(ignore);
      }
      throw error;
    }
  }

  /** The decision that lets the step pass, or none to fail open. */
  async #decide(intended: Behavior, waitMs: number): Promise<EvalResult | undefined> {
    const connection = this.#connection;
    const flags = { hold: true, violationsOnly: true, acceptsObligations: true };
    const request = EvaluateRequest.create({ intended, context: this.#context, ...flags });
    const evaluate = async () => (await connection.invoke(connection.stub.evaluate, request)).result;
    let result: EvalResult | undefined;
    try {
      await this.#ensureStarted();
      result = await evaluate();
    } catch (error) {
      if (connection.failOpen && isOutage(error)) return undefined;
      throw error;
    }
    // From here on nothing fails open: the step is known to be blocked.
    if (!passes(result) && waitMs > 0 && result?.approval?.state === ApprovalState.APPROVAL_STATE_PENDING) {
      const pending = { agentId: this.agentId, approvalId: result.approval.id };
      const settled = await connection.invoke(connection.stub.awaitApproval, pending, waitMs).catch(ignore);
      result.approval = settled?.approval ?? result.approval;
      if (result.approval.state === ApprovalState.APPROVAL_STATE_APPROVED) result = await evaluate();
    }
    if (!passes(result)) throw new Blocked(reasons(result), result?.approval);
    return result;
  }

  /** Records the result, and returns what may be passed on. */
  async #complete(admitted: Admitted, value: unknown): Promise<unknown> {
    let plain: unknown;
    try {
      plain = parse(dump(value));
      const redacted = await this.#recordOutput(admitted, isObject(plain) ? plain : { result: plain });
      if (!redacted) return value;
      return isObject(plain) ? parse(redacted) : (parse(redacted) as JsonObject).result;
    } catch (error) {
      if (isOutage(error) && !admitted.call.decided) return value;
      // The result has no JSON form that the service can read, but the step must still count.
      if (!(error instanceof Undecided) || error.code === status.INVALID_ARGUMENT) {
        await this.#recordOutput(admitted).catch(ignore);
      }
      throw new Withheld(error);
    }
  }

  /** Cuts the output until the service takes it. Returns its redacted form, if there is one. */
  async #recordOutput({ step, call }: Admitted, output?: JsonObject): Promise<string> {
    const whole = dump(output);
    let [size, depth] = [this.#connection.maxOutputBytes, MAX_DEPTH];
    for (;;) {
      step.outputJson = fit(output ?? {}, size, depth);
      if (step.outputJson !== whole) {
        step.metaJson = dump({ ...(parse(step.metaJson || "{}") as JsonObject), output_truncated: true });
      }
      try {
        return (await this.#record(step, call.decided)).outputJson;
      } catch (error) {
        const isLimit = error instanceof Undecided && error.code === status.RESOURCE_EXHAUSTED;
        if (!isLimit || step.outputJson === "{}") throw error;
        if (error.message.includes("--max-json-depth") && depth > 1) depth >>= 1;
        else size = Buffer.byteLength(step.outputJson) >> 1;
      }
    }
  }

  async #record(step: Behavior, patient: boolean): Promise<RecordResponse> {
    const record = () => this.#connection.invoke(this.#connection.stub.record, { step, context: this.#context });
    for (const pause of patient ? RETRY_PAUSES_MS : []) {
      try {
        return await record();
      } catch (error) {
        if (!isOutage(error)) throw error;
      }
      await sleep(pause);
    }
    return record();
  }
}
