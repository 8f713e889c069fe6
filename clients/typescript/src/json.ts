/** JSON text that keeps 64-bit integers, and cutting an output down to what a Record can carry. */

import { randomUUID } from "node:crypto";
import { status } from "@grpc/grpc-js";
import { type JsonObject, Undecided, messageOf } from "./types.js";

// JSON knows no bigint, so one passes through it as a string that starts with this.
const BIG = randomUUID();
const MARKED = new RegExp(`"${BIG}(-?\\d+)"`, "g");

function replace(_key: string, value: unknown): unknown {
  if (typeof value === "bigint") return BIG + value.toString();
  if (typeof value === "string") return value.toWellFormed();
  // JSON.stringify writes these as {}, which would hide them from every policy.
  if (value instanceof Map) return Object.fromEntries(value);
  if (value instanceof Set) return [...value];
  if (value instanceof Error) return { type: value.name, message: value.message };
  return value;
}

export function dump(value: unknown): string {
  return (JSON.stringify(value, replace) ?? "null").replace(MARKED, "$1");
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
