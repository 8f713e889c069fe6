import type { ClientDuplexStream, Metadata } from "@grpc/grpc-js";
import { type ClientOptions, Connection } from "./connection.js";
import type { DecisionServiceClient, PipelineRequest, PipelineResponse } from "./gen/pathwarden/v1/decision.js";
import { Task, type TaskOptions } from "./task.js";

/** A connection to Pathwarden, for any number of tasks. */
export class Client {
  readonly #connection: Connection;

  constructor(options: ClientOptions = {}) {
    this.#connection = new Connection(options);
  }

  /** Starts a task, runs `body`, and ends the task, also if `body` throws. */
  async task<T>(options: TaskOptions, body: (task: Task) => T | Promise<T>): Promise<T> {
    const task = await this.startTask(options);
    let result: T;
    try {
      result = await body(task);
    } catch (error) {
      // The error that ended the task matters more than one in ending it.
      await Task.fail(task).catch(() => undefined);
      throw error;
    }
    await task.end();
    return result;
  }

  /** Starts a task, for `await using` or a later `end()`. */
  startTask(options: TaskOptions): Promise<Task> {
    return Task.start(this.#connection, options);
  }

  /** A raw Pipeline stream: one reply for each request, in order. It has no deadline and never fails open. */
  pipeline(): ClientDuplexStream<PipelineRequest, PipelineResponse> {
    return this.decisions.pipeline(this.metadata());
  }

  /** The generated stub. Pass `metadata()` with each call. */
  get decisions(): DecisionServiceClient {
    return this.#connection.stub;
  }

  /** The token and the current trace context. */
  metadata(): Metadata {
    return this.#connection.metadata();
  }

  close(): void {
    this.#connection.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }
}
