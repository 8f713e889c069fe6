import { Blocked, Client } from "@pathwarden/client";

const client = new Client();
await client.task({ agentId: "desk" }, async (task) => {
  const read = { name: "read_file", input: { path: "prod.env" } };
  console.log(await task.guard(read, (call) => `read ${call.input.path}`));
  try {
    await task.guard({ name: "send_email", input: { to: "ann@example.com" } }, (call) => `sent to ${call.input.to}`);
  } catch (error) {
    if (!(error instanceof Blocked)) throw error;
    console.log("blocked:", error.reasons[0].policy);
  }
});
client.close();
