// Drives the official client SDKs through the proxy, and fails on the first wrong answer.
//   sdk.js PATHWARDEN EXAMPLES SCRATCH filesystem|everything|modern stdio|http
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import process from "node:process";
import { execFileSync, spawn } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";

import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { ElicitRequestSchema } from "@modelcontextprotocol/sdk/types.js";

const [pathwarden, examples, scratch, kind, wire] = process.argv.slice(2);
const files = path.join(scratch, "files");
const auditLog = path.join(scratch, "audit.jsonl");
const started = [];
process.on("exit", () => started.forEach((child) => child.kill()));

async function eventually(what, attempt) {
  for (const deadline = Date.now() + 60_000; Date.now() < deadline; await sleep(20)) {
    const value = attempt();
    if (value) return value;
  }
  assert.fail(`gave up waiting until ${what}`);
}

async function start(command, args, pattern) {
  const child = spawn(command, args);
  started.push(child);
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (output += chunk));
  const listening = () => {
    assert.equal(child.exitCode, null, output);
    return output.match(pattern)?.[1];
  };
  return { pid: child.pid, address: await eventually(`${command} listens`, listening) };
}

function processes() {
  const table = execFileSync("ps", ["-A", "-o", "pid=,ppid=,pgid=,stat="], { encoding: "utf8" });
  const rows = table.trim().split("\n").map((line) => line.trim().split(/\s+/));
  return rows.filter((row) => !row[3].startsWith("Z")).map(([pid, parent, group]) => ({ pid: +pid, parent: +parent, group: +group }));
}

// Returns the id of the server's process.
async function connect(client, Stdio, Http, flags) {
  flags = ["proxy", "--audit-log", auditLog, ...flags];
  if (wire === "http") {
    const server = await start(process.execPath, ["serve.js", kind, files], /port=(\d+)\n/);
    const upstream = `http://127.0.0.1:${server.address}/mcp`;
    const proxy = await start(pathwarden, [...flags, "--port", "0", "--upstream", upstream], /http=(\S+) /);
    await client.connect(new Http(new URL(`http://${proxy.address}/mcp`)));
    return server.pid;
  }
  const official = `node_modules/@modelcontextprotocol/server-${kind}/dist/index.js`;
  const server = { filesystem: [official, files], everything: [official], modern: ["serve.js", "modern-stdio"] }[kind];
  const args = [...flags, "--stdio", "--", process.execPath, ...server];
  const transport = new Stdio({ command: pathwarden, args, maxBufferSize: 64 << 20 });
  await client.connect(transport);
  const isServer = (one) => one.parent === transport.pid && one.group === one.pid;
  return eventually("the server runs", () => processes().find(isServer)?.pid);
}

const example = ["--policy", `${examples}/policies.yaml`, "--inventory", `${examples}/inventory.yaml`];
const text = (result) => result.content.map((part) => part.text).join("\n");

async function filesystem() {
  const at = (name) => path.join(files, name);
  // Characters of 2, 3 and 4 bytes, so that reads of any size end inside one.
  const large = "é€😀".repeat(560_000) + "9007199254740993";
  fs.mkdirSync(files);
  fs.writeFileSync(at("large.txt"), large);
  fs.writeFileSync(at("prod.env"), "PASSWORD=1");
  const client = new Client({ name: "test", version: "1" });
  await connect(client, StdioClientTransport, StreamableHTTPClientTransport, example);
  const call = (name, args) => client.callTool({ name, arguments: args }, undefined, { timeout: 240_000 });

  assert.ok((await client.listTools()).tools.some((tool) => tool.name === "write_file"));
  assert.ok(!(await call("write_file", { path: at("before.txt"), content: "é€😀" })).isError);
  assert.equal(fs.readFileSync(at("before.txt"), "utf8"), "é€😀");
  assert.ok(text(await call("read_text_file", { path: at("large.txt") })) === large, "5 MB came back changed");

  assert.equal(text(await call("read_text_file", { path: at("prod.env") })), "PASSWORD=1");
  const denied = await call("write_file", { path: at("after.txt"), content: "PASSWORD=1" });
  assert.equal(denied.isError, true);
  assert.match(text(denied), /no write after a secret.*read_text_file/);
  assert.equal(text(await call("read_text_file", { path: at("before.txt") })), "é€😀");
  assert.ok(!fs.existsSync(at("after.txt")));
  await client.close();
}

async function everything() {
  const client = new Client({ name: "test", version: "1" }, { capabilities: { elicitation: {}, tasks: {} } });
  client.setRequestHandler(ElicitRequestSchema, () => ({ action: "accept", content: { name: "Zoë 😀" } }));
  const server = await connect(client, StdioClientTransport, StreamableHTTPClientTransport, example);
  const call = (name, args, options) => client.callTool({ name, arguments: args }, undefined, options);

  const hasElicitation = async () => (await client.listTools()).tools.some((tool) => tool.name.includes("elicitation"));
  while (!(await hasElicitation())) await sleep(20);
  assert.match(text(await call("trigger-elicitation-request", {})), /Zoë 😀/);
  const { resources } = await client.listResources();
  assert.equal((await client.readResource({ uri: resources[0].uri })).contents[0].uri, resources[0].uri);

  // JavaScript has no such number, so it is written into the JSON as text. The server's parser
  // rounds it, but the audit log shows what the proxy read.
  const stringify = JSON.stringify;
  JSON.stringify = (...args) => stringify(...args)?.replace('"BIG"', "9007199254740993");
  assert.match(text(await call("get-sum", { a: "BIG", b: 0 })), /sum of 900719925474099\d and 0/);
  JSON.stringify = stringify;
  await eventually("the number is logged", () => fs.readFileSync(auditLog, "utf8").includes('"a":9007199254740993'));

  const research = { name: "simulate-research-query", arguments: { topic: "otters" } };
  const events = [];
  for await (const event of client.experimental.tasks.callToolStream(research, undefined, { task: {} })) events.push(event);
  assert.equal(events[0].type, "taskCreated");
  assert.match(text(events.at(-1).result), /otters/);

  let progressed = false;
  const onprogress = () => (progressed = true);
  const long = call("trigger-long-running-operation", { duration: 600, steps: 6000 }, { onprogress });
  await eventually("the call is under way", () => progressed);
  process.kill(server, "SIGKILL");
  await assert.rejects(long, /Pathwarden: the upstream server (exited|failed)/);
  await eventually("nothing is left of the server", () => processes().every((one) => one.group !== server));
  await client.close();
}

async function modern() {
  const sdk = await import("@modelcontextprotocol/client");
  const stdio = await import("@modelcontextprotocol/client/stdio");
  const once = { step_type: "step.unknown", max_steps: 1 };
  const policy = { name: "one call", scope: "step_execution", severity: "critical", rule_type: "execution_max_steps", params: once };
  fs.writeFileSync(path.join(scratch, "once.json"), JSON.stringify([policy]));
  const options = { capabilities: { elicitation: {} }, versionNegotiation: { mode: { pin: "2026-07-28" } } };
  const client = new sdk.Client({ name: "test", version: "1" }, options);
  client.setRequestHandler("elicitation/create", () => ({ action: "accept", content: { place: "Zürich" } }));
  await connect(client, stdio.StdioClientTransport, sdk.StreamableHTTPClientTransport, ["--policy", path.join(scratch, "once.json")]);

  assert.equal(text(await client.callTool({ name: "deploy" })), "deployed to Zürich");
  const denied = await client.callTool({ name: "deploy" });
  assert.equal(denied.isError, true);
  assert.match(text(denied), /one call/);
  assert.equal((await client.listTools()).tools.length, 1);
  await client.close();
}

await { filesystem, everything, modern }[kind]();
process.stdout.write("passed\n");
process.exit(0);
