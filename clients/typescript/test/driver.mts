/** Does what ../../scenarios/run.py tells it, which describes the messages. */

import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { Blocked, type Call, Client, type Reason, type Step, type Task, Undecided, Withheld } from "@pathwarden/client";
import { StepType } from "@pathwarden/client/v1/behavior";
import { PipelineRequest, type PipelineResponse } from "@pathwarden/client/v1/decision";
import { Action, ApprovalState } from "@pathwarden/client/v1/result";

type Texts = "id" | "op" | "task" | "parent" | "text" | "fails" | "address" | "token" | "traceparent";
type Order = Omit<Step, "redirects"> &
  Record<Texts | "caCert" | "clientCert" | "clientKey", string> &
  Record<"failOpen" | "inherit" | "cyclic", boolean> & {
    timeout: number;
    approvalWait?: number;
    metadata?: Record<string, unknown>;
    dialect?: "earlier" | "current";
    redirects?: string[];
    returns: unknown;
    calls: { op: string; name: string }[];
  };

let client: Client;
const tasks: Record<string, Task> = {};
const tools = new Map<string, (answer: Order) => void>();
const policies = (reasons: Reason[]) => reasons.map((each) => each.policy);
const pem = (file: string) => (file ? readFileSync(file) : undefined);

// The scenarios' long integers have 19 digits or more, and no text of theirs is only digits.
function read(line: string): Order {
  const quoted = line.replace(/: (-?\d{19,})\b/g, ': "$1"');
  return JSON.parse(quoted, (_, value) => (typeof value === "string" && /^-?\d+$/.test(value) ? BigInt(value) : value));
}

function say(id: string, message: object): void {
  const text = JSON.stringify({ id, ...message }, (_, value) => (typeof value === "bigint" ? `${value}n` : value));
  console.log(text.replace(/"(-?\d+)n"/g, "$1"));
}

function native<T>(members: T): T {
  if (members?.constructor !== Object) return members;
  const values = { $nan: NaN, $bytes: Buffer.from("naïve"), $binary: Uint8Array.of(255), $opaque: new Response("") };
  const meanings = new Map<unknown, unknown>(Object.entries(values));
  return Object.fromEntries(Object.entries(members).map(([key, each]) => [key, meanings.get(each) ?? each])) as T;
}

function tool(id: string, name: string) {
  return async (call: Call) => {
    say(id, { ran: { ...call, function: name, warnings: policies(call.warnings) } });
    const answer = await new Promise<Order>((resolve) => tools.set(id, resolve));
    if (answer.fails) throw new Error(answer.fails);
    return answer.cyclic ? Object.assign(answer, { again: answer }) : native(answer.returns);
  };
}

async function pipeline(order: Order): Promise<string[]> {
  const stream = client.pipeline();
  for (const { op, name } of order.calls) {
    const step = { agentId: "desk", taskId: order.task, stepType: StepType.STEP_TYPE_UNKNOWN, stepName: name };
    const call = op === "record" ? { record: { step } } : { evaluate: { intended: step } };
    stream.write(PipelineRequest.create({ id: op, ...call }));
  }
  stream.end();
  const replies = [];
  for await (const { id, error, evaluate } of stream as AsyncIterable<PipelineResponse>) {
    replies.push(`${id} ${error ? "error" : evaluate?.result ? Action[evaluate.result.action] : "ok"}`);
  }
  return replies;
}

async function perform(order: Order): Promise<unknown> {
  const { id, inherit, metadata, dialect } = order;
  const options = { agentId: "desk", id: order.task, parent: tasks[order.parent], inherit, metadata, dialect };
  switch (order.op) {
    case "connect": {
      const [ca, cert, key] = [order.caCert, order.clientCert, order.clientKey].map(pem);
      const tls = ca && { ca, cert, key };
      const next = new Client({ ...order, tls, timeoutMs: order.timeout * 1000, traceparent: () => order.traceparent });
      client?.close();
      client = next;
      return null;
    }
    case "start":
      tasks[order.task] = await client.startTask(options);
      return null;
    case "crash":
      return client.task(options, () => Promise.reject(new Error("crashed")));
    case "guard": {
      const redirects = Object.fromEntries((order.redirects ?? []).map((name) => [name, tool(id, name)]));
      const approvalWaitMs = (order.approvalWait ?? 0) * 1000;
      const step = { ...order, input: native(order.input), redirects, approvalWaitMs };
      return tasks[order.task].guard(step, tool(id, order.name));
    }
    case "respond":
      return policies(await tasks[order.task].checkResponse(order.text));
    case "pipeline":
      return pipeline(order);
    default: {
      await using ending = tasks[order.task];
      return ending && null;
    }
  }
}

function outcome(error: Error): object {
  if (error instanceof Blocked) {
    const { reasons, approval, recordedStep } = error;
    return { outcome: "blocked", reasons, approval: ApprovalState[approval?.state ?? 0], recordedStep };
  }
  if (error instanceof Undecided) return { outcome: "undecided", code: error.code, message: error.message };
  return { outcome: error instanceof Withheld ? "withheld" : "failed", message: error.message };
}

for await (const line of createInterface({ input: process.stdin })) {
  const order = read(line);
  const waiting = tools.get(order.id);
  if (waiting) waiting(order);
  else {
    perform(order).then(
      (result) => say(order.id, { outcome: "ok", result }),
      (error) => say(order.id, outcome(error)),
    );
  }
}
