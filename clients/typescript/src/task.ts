/* eslint-disable @typescript-eslint/unbound-method -- Connection.invoke binds the stub's methods. */

import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { status } from "@grpc/grpc-js";
import type { Connection } from "./connection.js";
import { ending, settle } from "./dialect.js";
import { Behavior, Dialect, EvalContext, Event, StepType, Verb } from "./gen/pathwarden/v1/behavior.js";
import { EvaluateRequest, type EvaluateResponse, type RecordResponse } from "./gen/pathwarden/v1/decision.js";
import { Action, ApprovalState, type EvalResult } from "./gen/pathwarden/v1/result.js";
import { dump, fit, isObject, parse, part, unround } from "./json.js";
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
  /** The Kyvvu dialect of the task's steps: by default the parent's, or else the earlier one. */
  dialect?: "earlier" | "current";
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
const MAX_BACKLOG_BYTES = 16_000_000;
const REFUSALS = [status.INVALID_ARGUMENT, status.RESOURCE_EXHAUSTED, status.PERMISSION_DENIED];
/** Ends the action id of a current step that ran undecided. A lost reply may have spent the plain id on an attempt. */
const UNDECIDED = ".undecided";

const ignore = () => undefined;

function reasons(result?: EvalResult): Reason[] {
  const objections = (result?.policies ?? []).filter((each) => each.violated && !each.shadow);
  return objections.map((each) => ({
    policy: each.name,
    reason: each.reason,
    severity: ["low", "medium", "high"][each.severity - 1] ?? "critical",
    details: each.violationDetails ?? {},
    ...(each.provenance && { provenance: each.provenance }),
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

function withOutput(step: Behavior, text: string, whole: boolean): Behavior {
  const ends = ending(step);
  const outputJson = Object.keys(ends).length > 0 ? dump({ ...(parse(text) as JsonObject), ...ends }) : text;
  if (whole) return { ...step, outputJson };
  const meta = parse(step.metaJson || "{}") as JsonObject;
  return { ...step, outputJson, metaJson: dump({ ...meta, output_truncated: true }) };
}

/** A run of steps that are judged together. */
export class Task {
  readonly agentId: string;
  readonly id: string;
  readonly #connection: Connection;
  readonly #context: EvalContext;
  readonly #ancestor?: Task;
  readonly #dialect?: Dialect;
  /** What has happened and is not yet recorded, oldest first. */
  readonly #backlog: { step: Behavior; bytes: number }[] = [];
  #backlogBytes = 0;
  #running = 0;
  #ended = false;
  #failed = false;

  private constructor(connection: Connection, options: TaskOptions) {
    const { parent, inherit, dialect } = options;
    if (inherit && !parent) throw new Undecided(status.INVALID_ARGUMENT, "inherit: needs a parent");
    this.agentId = options.agentId;
    this.id = options.id ?? randomUUID();
    this.#connection = connection;
    this.#ancestor = inherit ? parent : undefined;
    this.#dialect = dialect ? member<Dialect>(Dialect, "dialect", dialect) : parent ? parent.#dialect : undefined;
    this.#context = EvalContext.create({
      ...options.context,
      metadataJson: part("metadata", options.metadata),
      userSettingsJson: part("userSettings", options.userSettings),
    });
    const metaJson = part("meta", parent && { parent_agent_id: parent.agentId, parent_task_id: parent.id });
    const stepType = StepType.STEP_TYPE_TASK_START;
    this.#owe(this.#behavior({ stepType, stepName: "task", metaJson, inherit }));
  }

  static async start(connection: Connection, options: TaskOptions): Promise<Task> {
    const task = new Task(connection, options);
    try {
      await task.#catchUp(!connection.failOpen);
    } catch (error) {
      if (!task.#failsOpen(error)) throw error;
    }
    return task;
  }

  /** Ends a task whose scope has thrown. */
  static fail(task: Task): Promise<void> {
    task.#failed = true;
    return task.end();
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
      // It may have had effects.
      await this.#complete(admitted, { error: { message: messageOf(error) } }, true).catch(ignore);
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

  /** Refuses later steps, and has the service forget the task once none is running. */
  async end(): Promise<void> {
    if (this.#ended) return;
    this.#ended = true;
    // Otherwise the last running step does it: subtasks must get those steps first.
    if (this.#running === 0) await this.#forget();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.end();
  }

  #behavior(fields: Partial<Behavior>): Behavior {
    const own = { agentId: this.agentId, taskId: this.id, actionId: randomUUID(), dialect: this.#dialect };
    return Behavior.create({ ...own, ...fields });
  }

  /** The service has forgotten an ended task, and would judge the step against no history. */
  #requireLive(): void {
    if (this.#ended) throw new Undecided(status.FAILED_PRECONDITION, "the task has ended");
  }

  #failsOpen(error: unknown): boolean {
    return this.#connection.failOpen && isOutage(error) && this.#backlogBytes < MAX_BACKLOG_BYTES;
  }

  async #forget(): Promise<void> {
    try {
      await this.#catchUp(false);
      if (this.#dialect === Dialect.DIALECT_CURRENT) {
        const stepType = this.#failed ? StepType.STEP_TYPE_TASK_ERROR : StepType.STEP_TYPE_TASK_END;
        // The task must be forgotten even if this fails, or its id stays taken.
        await this.#record(this.#behavior({ stepType, stepName: "task" }), false).catch(ignore);
      }
      await this.#connection.invoke(this.#connection.stub.endTask, { agentId: this.agentId, taskId: this.id });
    } catch (error) {
      // The service sweeps a task that nobody ends.
      if (!isOutage(error)) throw error;
    }
  }

  #owe(step: Behavior): void {
    const bytes = Behavior.encode(step).finish().length;
    this.#backlog.push({ step, bytes });
    this.#backlogBytes += bytes;
  }

  /** Records the backlog, after that of the tasks which this one inherits from. */
  async #catchUp(patient: boolean): Promise<void> {
    if (this.#ancestor) await this.#ancestor.#catchUp(patient);
    for (let first = this.#backlog[0]; first; first = this.#backlog[0]) {
      await this.#deliver(first.step, patient);
      if (this.#backlog[0] !== first) continue;
      this.#backlog.shift();
      this.#backlogBytes -= first.bytes;
    }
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
      const obligation = result?.obligation;
      const stepName = obligation?.stepName ?? step.stepName;
      const redirected = stepName !== step.stepName;
      const redirect = redirected ? new Map(Object.entries(asked.redirects ?? {})).get(stepName) : undefined;
      if (redirected && !redirect) {
        const reason = `redirects the call to ${stepName}, which is not among the step's redirects`;
        throw new Blocked([{ policy: obligation?.policy ?? "", reason, severity: "critical", details: {} }]);
      }
      const sent = parse(step.inputJson);
      const input = (obligation ? unround(sent, parse(obligation.inputJson)) : sent) as JsonObject;
      const inputJson = obligation ? dump(input) : step.inputJson;
      const call = { name: stepName, input, warnings: reasons(result), decided: result !== undefined };
      if (!call.decided && this.#dialect === Dialect.DIALECT_CURRENT) step.actionId += UNDECIDED;
      this.#running++;
      return { call, step: { ...step, stepName, inputJson }, redirect };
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
    const evaluate = () => connection.invoke(connection.stub.evaluate, request);
    let reply: EvaluateResponse;
    try {
      await this.#catchUp(false);
      reply = await evaluate();
    } catch (error) {
      if (this.#failsOpen(error)) return undefined;
      throw error;
    }
    // From here on nothing fails open: the step is known to be blocked.
    let { result, recordedStep } = reply;
    if (!passes(result) && waitMs > 0 && result?.approval?.state === ApprovalState.APPROVAL_STATE_PENDING) {
      const pending = { agentId: this.agentId, approvalId: result.approval.id };
      const settled = await connection.invoke(connection.stub.awaitApproval, pending, waitMs).catch(ignore);
      result.approval = settled?.approval ?? result.approval;
      if (result.approval.state === ApprovalState.APPROVAL_STATE_APPROVED) {
        ({ result, recordedStep } = await evaluate());
      }
    }
    if (!passes(result)) throw new Blocked(reasons(result), result?.approval, recordedStep);
    return result;
  }

  /** Records the result, and returns what may be passed on. Each admitted step comes here once. */
  async #complete(admitted: Admitted, value: unknown, failed = false): Promise<unknown> {
    try {
      return await this.#recordResult(admitted, value, failed);
    } catch (error) {
      if (isOutage(error) && !admitted.call.decided) return value;
      throw new Withheld(error);
    } finally {
      if (--this.#running === 0 && this.#ended) await this.#forget().catch(ignore);
    }
  }

  async #recordResult({ step, call }: Admitted, value: unknown, failed: boolean): Promise<unknown> {
    let plain: unknown, output: JsonObject, completed: Behavior;
    try {
      const unseen: unknown[] = [];
      plain = parse(dump(value, unseen));
      output = isObject(plain) ? plain : { result: plain };
      const text = fit(output, this.#connection.maxOutputBytes, MAX_DEPTH);
      completed = withOutput(settle(step, output, failed), text, unseen.length === 0 && text === dump(output));
    } catch (error) {
      // The result has no JSON form, but the step must still count.
      await this.#report(withOutput(settle(step, undefined, failed), "{}", false), call.decided).catch(ignore);
      throw error;
    }
    const text = await this.#report(completed, call.decided);
    if (!text) return value;
    const redacted = unround(output, parse(text)) as JsonObject;
    return isObject(plain) ? redacted : redacted.result;
  }

  /** Records a step that ran, or leaves it in the backlog. Returns its redacted output, if there is one. */
  async #report(step: Behavior, decided: boolean): Promise<string> {
    try {
      await this.#catchUp(decided);
      return await this.#deliver(step, decided);
    } catch (error) {
      // One that the service will never take stays held, which counts too.
      if (!(decided && error instanceof Undecided && REFUSALS.includes(error.code))) this.#owe(step);
      throw error;
    }
  }

  /** Cuts the output until the service takes it. */
  async #deliver(step: Behavior, patient: boolean): Promise<string> {
    for (let depth = MAX_DEPTH; ; ) {
      try {
        return (await this.#record(step, patient)).outputJson;
      } catch (error) {
        if (!(error instanceof Undecided)) throw error;
        const isLimit = error.code === status.RESOURCE_EXHAUSTED;
        if (!isLimit && error.code !== status.INVALID_ARGUMENT) throw error;
        const rest = parse(step.outputJson || "{}") as JsonObject;
        for (const key of Object.keys(ending(step))) Reflect.deleteProperty(rest, key);
        if (Object.keys(rest).length === 0) throw error;
        let size = isLimit ? Buffer.byteLength(dump(rest)) >> 1 : 0;
        if (error.message.includes("--max-json-depth") && depth > 1) {
          [size, depth] = [this.#connection.maxOutputBytes, depth >> 1];
        }
        step = withOutput(step, fit(rest, size, depth), false);
      }
    }
  }

  async #record(step: Behavior, patient: boolean): Promise<RecordResponse> {
    const connection = this.#connection;
    const record = async () => {
      if (step.actionId.endsWith(UNDECIDED)) {
        const actionId = step.actionId.slice(0, -UNDECIDED.length);
        await connection.invoke(connection.stub.release, { agentId: this.agentId, taskId: this.id, actionId });
      }
      return connection.invoke(connection.stub.record, { step, context: this.#context });
    };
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
