// Serves an MCP server over Streamable HTTP on a free loopback port, and prints the port.
//   serve.js everything | filesystem DIRECTORY | modern
// `serve.js modern-stdio` serves the last over standard input and output.
import http from "node:http";
import net from "node:net";
import process from "node:process";
import { randomUUID } from "node:crypto";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";

const [kind, directory] = process.argv.slice(2);

// server-everything would listen on every interface, and cannot tell which port it got.
const listen = net.Server.prototype.listen;
net.Server.prototype.listen = function () {
  return listen.call(this, 0, "127.0.0.1", () => process.stdout.write(`port=${this.address().port}\n`));
};

// Neither official server speaks 2026-07-28 yet, so this one is made with the official SDK.
async function modernServer() {
  const { McpServer, acceptedContent, inputRequired } = await import("@modelcontextprotocol/server");
  return () => {
    const server = new McpServer({ name: "modern", version: "1" });
    server.registerTool("deploy", {}, async (context) => {
      const answer = acceptedContent(context.mcpReq.inputResponses, "where");
      if (answer) return { content: [{ type: "text", text: `deployed to ${answer.place}` }] };
      const requestedSchema = { type: "object", properties: { place: { type: "string" } } };
      return inputRequired({ inputRequests: { where: inputRequired.elicit({ message: "Where?", requestedSchema }) } });
    });
    return server;
  };
}

if (kind === "everything") {
  await import("@modelcontextprotocol/server-everything/dist/transports/streamableHttp.js");
} else if (kind === "filesystem") {
  // It speaks only stdio, so the SDK's transports carry its messages.
  const { StdioClientTransport } = await import("@modelcontextprotocol/sdk/client/stdio.js");
  const { StreamableHTTPServerTransport } = await import("@modelcontextprotocol/sdk/server/streamableHttp.js");
  const args = ["node_modules/@modelcontextprotocol/server-filesystem/dist/index.js", directory];
  const server = new StdioClientTransport({ command: process.execPath, args, maxBufferSize: 64 << 20 });
  const front = new StreamableHTTPServerTransport({ sessionIdGenerator: randomUUID });
  front.onmessage = (message) => server.send(message);
  server.onmessage = (message) => front.send(message);
  await server.start();
  http.createServer((request, response) => front.handleRequest(request, response)).listen();
} else if (kind === "modern") {
  const { createMcpHandler } = await import("@modelcontextprotocol/server");
  const handler = createMcpHandler(await modernServer());
  const serve = async (request, response) => {
    const { method, headers } = request;
    const body = method === "POST" ? await buffer(request) : undefined;
    const answer = await handler.fetch(new Request(`http://${headers.host}${request.url}`, { method, headers, body }));
    response.writeHead(answer.status, Object.fromEntries(answer.headers));
    Readable.from(answer.body ?? []).pipe(response);
  };
  http.createServer(serve).listen();
} else {
  const { serveStdio } = await import("@modelcontextprotocol/server/stdio");
  serveStdio(await modernServer());
}
