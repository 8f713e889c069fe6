/** Asks Pathwarden before each step of an AI agent. */

export { Client } from "./client.js";
export type { ClientOptions } from "./connection.js";
export type { Task, TaskOptions } from "./task.js";
export { Blocked, PathwardenError, Undecided, Withheld } from "./types.js";
export type { Call, JsonObject, Reason, Step, StepType } from "./types.js";
