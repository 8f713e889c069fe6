/** JSON text that keeps 64-bit integers, and cutting an output down to what a Record can carry. */

import { isUtf8 } from "node:buffer";
import { randomUUID } from "node:crypto";
import { types } from "node:util";
import { status } from "@grpc/grpc-js";
import { type JsonObject, Undecided, messageOf } from "./types.js";

// JSON knows no bigint, so one passes through it as a string that starts with this.
const BIG = randomUUID();
const MARKED = new RegExp(`"${BIG}(-?\\d+)"`, "g");

/** Whether JSON would show nothing of what the object holds, as of a promise, a stream or a `Response`. */
function isOpaque(value: object): boolean {
  const prototype: unknown = Object.getPrototypeOf(value);
  if (Array.isArray(value)) return false;
  if (Symbol.asyncIterator in value) return true;
  return prototype !== null && Object.getPrototypeOf(prototype) !== null && Object.keys(value).length === 0;
}

function bytesOf(value: unknown): Buffer | undefined {
  if (types.isAnyArrayBuffer(value)) return Buffer.from(value);
  const isView = types.isUint8Array(value) || types.isDataView(value);
  return isView ? Buffer.from(value.buffer, value.byteOffset, value.byteLength) : undefined;
}

/** Without `unseen`, whatever the text would misstate is an error. */
export function dump(root: unknown, unseen?: unknown[]): string {
  const loosely = (text: string, fault: string) => {
    if (!unseen) throw new TypeError(fault);
    return text;
  };
  function replace(this: JsonObject, key: string, value: unknown): unknown {
    if (typeof value === "bigint") return BIG + value.toString();
    if (typeof value === "string") return value.toWellFormed();
    if (typeof value === "number" && !Number.isFinite(value)) return loosely(`${value}`, `${value} has no JSON form`);
    if (typeof value !== "object" || value === null) return value;
    // A Buffer has been through its toJSON by now.
    const bytes = bytesOf(this[key]);
    if (bytes) return isUtf8(bytes) ? bytes.toString() : loosely(bytes.toString(), "these bytes are not UTF-8");
    if (types.isSet(value) || types.isTypedArray(value)) return [...value];
    if (value instanceof Error) return { type: value.name, message: value.message };
    if (types.isMap(value)) {
      const members = Object.fromEntries(value) as JsonObject;
      if (Object.keys(members).length < value.size) throw new TypeError("two keys have the same text");
      return members;
    }
    if (!isOpaque(value)) return value;
    unseen?.push(value);
    const name = Object.prototype.toString.call(value);
    return loosely(name, `this ${name} has no JSON form`);
  }
  return (JSON.stringify(root, replace) ?? "null").replace(MARKED, "$1");
}

export function parse(text: string): unknown {
  let inString = false;
  const marked = text.replace(/\\.|"|-?\d[\d.eE+-]*/g, (token) => {
    if (token === '"') inString = !inString;
    return !inString && /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token)) ? `"${BIG}${token}"` : token;
  });
  if (marked.length === text.length) return JSON.parse(text);
  return JSON.parse(marked, (_key, value: unknown) =>
    typeof value === "string" && value.startsWith(BIG) ? BigInt(value.slice(BIG.length)) : value,
  );
}

/** A JSON part of a request. */
export function part(name: string, value: object | undefined): string {
  try {
    return value === undefined ? "" : dump(value);
  } catch (error) {
    throw new Undecided(status.INVALID_ARGUMENT, `${name}: ${messageOf(error)}`);
  }
}

export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** What the service returned, with the integers that it read as floats put back. */
export function unround(sent: unknown, returned: unknown): unknown {
  if (isObject(sent) && isObject(returned)) {
    return Object.fromEntries(Object.entries(returned).map(([key, member]) => [key, unround(sent[key], member)]));
  }
  if (Array.isArray(sent) && Array.isArray(returned) && sent.length === returned.length) {
    return returned.map((item, place) => unround(sent[place], item));
  }
  return typeof sent === "bigint" && Number(sent) === returned ? sent : returned;
}

/** Keeps the shape, so that policies find their fields: long texts and lists lose their ends. */
export function fit(output: JsonObject, size: number, depth: number): string {
  for (let longest = size; ; longest = Math.floor((longest * 2) / 3)) {
    const text = dump(cut(output, longest, depth));
    if (Buffer.byteLength(text) <= size || longest === 0) return text;
  }
}

function cut(value: unknown, longest: number, depth: number): unknown {
  if (typeof value === "string") return value.slice(0, longest);
  if (typeof value !== "object" || value === null) return value;
  if (depth === 0) return dump(value).slice(0, longest);
  if (Array.isArray(value)) return value.slice(0, longest).map((item) => cut(item, longest, depth - 1));
  const members = Object.entries(value).slice(0, longest);
  return Object.fromEntries(members.map(([key, member]) => [key, cut(member, longest, depth - 1)]));
}
