"""Takes one client through scenarios.yaml, against $PATHWARDEN_BIN:  run.py DRIVER [ARGUMENT...]

A driver is a small program over the client. It reads orders, one JSON object a line, carries them
out concurrently, and answers each under its `id` with an `outcome`: `ok` (and a `result`), `blocked`,
`undecided`, `withheld` or `failed`. Its `op`s are `connect`, `start`, `crash` (fail inside a task's
scope), `guard`, `respond`, `pipeline` and `end`. A guarded tool reports its call as `ran`, and waits
for a second order that says what it `returns`, or that it `fails`, or returns something `cyclic`.

A member of an `input` or of `returns` may stand for a value of the driver's language: `$nan`,
`$bytes` (the UTF-8 of "naïve"), `$binary` (the byte 255), or `$opaque` (an object that shows nothing).

So this program plays the tools, and can `kill` the service, `approve` a call or take other steps
`meanwhile`. It carries out `parallel`, `history`, `faults` and `relayed` itself.

`!crashed` is the type of the step that closes a current task after a `crash`: $CRASH_STEP, or `task.error`.
"""

import contextlib
import json
import os
import queue
import subprocess
import sys
import tempfile
import threading
import uuid
from pathlib import Path

import yaml
from google.protobuf.json_format import MessageToDict
from services import (
    ADMIN,
    AGENT_TOKEN,
    HERE,
    PATIENCE,
    POLICIES,
    Relay,
    Service,
    environment,
    eventually,
    write_credentials,
)

from pathwarden.v1 import admin_pb2, admin_pb2_grpc, decision_pb2, decision_pb2_grpc


class Contains(str):
    """Expects any text that has this in it."""


class Loader(yaml.SafeLoader):
    pass


Loader.add_constructor("!contains", lambda _, node: Contains(node.value))
Loader.add_constructor("!crashed", lambda *_: os.environ.get("CRASH_STEP", "STEP_TYPE_TASK_ERROR"))
Loader.add_constructor("!long", lambda _, node: "é" * int(node.value))
Loader.add_constructor("!deep", lambda _, node: json.loads("[" * int(node.value) + "]" * int(node.value)))


def matches(expected, actual):
    if isinstance(expected, Contains):
        return isinstance(actual, str) and expected in actual
    if expected == {}:
        return actual is not None
    if isinstance(expected, dict):
        return isinstance(actual, dict) and all(matches(value, actual.get(key)) for key, value in expected.items())
    if isinstance(expected, list):
        return isinstance(actual, list) and len(expected) == len(actual) and all(map(matches, expected, actual))
    return expected == actual


class Driver:
    def __init__(self, command):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
        self._process = subprocess.Popen(command, env=environment(), **pipes)
        self._lines = queue.Queue()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        for line in self._process.stdout:
            self._lines.put(line)
        self._lines.put("")

    def send(self, order):
        print(json.dumps(order, ensure_ascii=False), file=self._process.stdin, flush=True)

    def receive(self):
        if not (line := self._lines.get(timeout=PATIENCE)):
            raise RuntimeError("the driver has exited")
        return json.loads(line)

    def close(self):
        self._process.kill()
        self._process.wait()


class Run:
    def __init__(self, command, stack):
        self.scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.keep = lambda thing: stack.enter_context(contextlib.closing(thing))
        write_credentials(self.scratch)
        self.driver = self.keep(Driver(command))
        self.servers = {
            "main": self.serve(),
            "small": self.serve("--max-request-bytes=20000", "--max-json-depth=8"),
            "tls": self.serve("--tls-cert=server.pem", "--tls-key=server.key", "--tls-client-ca=ca.pem"),
        }
        self.relay = self.servers["relay"] = self.keep(Relay(self.servers["main"]))

    def serve(self, *flags):
        return self.keep(Service(self.scratch, *POLICIES, "--auth=callers.yaml", *flags))

    def scenario(self, steps):
        self.prefix, self.relay.faults, self.relay.seen = uuid.uuid4().hex, {}, []
        self.take(([] if steps[0]["op"] == "connect" else [{"op": "connect"}, {"op": "start"}]) + steps)

    def take(self, steps):
        for step in steps:
            order = {"task": "a", **step}
            expected = order.pop("expect", {"outcome": "ok"})
            order |= {key: f"{self.prefix}-{order[key]}" for key in ("task", "parent") if key in order}
            actual = getattr(self, f"do_{order['op']}", self.ask)(order)
            if not matches(expected, actual):
                raise AssertionError(f"{order!s:.400}\n  expected {expected!s:.400}\n  got      {actual!s:.800}")

    def send(self, order):
        own = {key: value for key, value in order.items() if key not in ("returns", "fails", "cyclic", "meanwhile")}
        self.driver.send(own | {"id": f"order-{uuid.uuid4()}"})

    def ask(self, order):
        self.send(order)
        return self.driver.receive()

    def do_connect(self, order):
        name = order.get("server", "main")
        if name == "mortal":
            # A socket, since another program could take the port of a dead service.
            socket = self.scratch / f"{uuid.uuid4().hex[:8]}.sock"
            self.server, address = self.serve("--unix-socket", socket), f"unix:{socket}"
        else:
            self.server = self.servers[name]
            host = order.get("host", "https://localhost" if name == "tls" else "127.0.0.1")
            address = f"{host}:{self.server.address.rsplit(':', 1)[1]}"
        files = {key: str(self.scratch / order[key]) for key in ("caCert", "clientCert", "clientKey") if key in order}
        return self.ask({"address": address, "token": AGENT_TOKEN, "timeout": 60} | order | files)

    def do_guard(self, order):
        self.send(order)
        if "approve" in order:
            self.settle(order["task"], order["approve"])
        reply = self.driver.receive()
        if ran := reply.get("ran"):
            if order.get("kill"):
                self.server.close()
            try:
                self.take(order.pop("meanwhile", []))
            finally:
                self.driver.send(order | {"id": reply["id"]})
                reply = self.driver.receive()
        if bool(ran) == (reply["outcome"] in ("blocked", "undecided")):
            raise AssertionError(f"{order!s:.400}\n  ran {ran!s:.200}, and yet {reply!s:.800}")
        return reply | {"ran": ran}

    def do_parallel(self, order):
        """No tool finishes until every call has been judged."""
        for _ in range(order["times"]):
            self.send(order | {"op": "guard"})
        replies = [self.driver.receive() for _ in range(order["times"])]
        for place, reply in enumerate(replies):
            if "ran" in reply:
                self.driver.send({"id": reply["id"]})
                replies[place] = self.driver.receive()
        return sorted(reply["outcome"] for reply in replies)

    def do_history(self, order):
        stub, steps = decision_pb2_grpc.DecisionServiceStub(self.server.channel), []
        request = decision_pb2.GetHistoryRequest(agent_id="desk", task_id=order["task"])
        while True:
            page = stub.GetHistory(request, metadata=ADMIN)
            for step in page.steps:
                # An output that the service wrote itself comes as a Struct.
                texts = {part: getattr(step, f"{part}_json") for part in ("input", "output", "properties", "meta")}
                parts = {part: json.loads(text) for part, text in texts.items() if text}
                steps.append(MessageToDict(step, preserving_proto_field_name=True) | parts)
            if not page.next_page_token:
                return steps
            request.page_token = page.next_page_token

    def do_faults(self, order):
        methods = ("Evaluate", "Record", "Release", "EndTask")
        self.relay.faults = {method: list(order.get(method, ())) for method in methods}
        return {"outcome": "ok"}

    def do_relayed(self, _):
        return self.relay.seen

    def settle(self, task, approve):
        admin = admin_pb2_grpc.AdminServiceStub(self.server.channel)

        def pending():
            listed = admin.ListApprovals(admin_pb2.ListApprovalsRequest(), metadata=ADMIN)
            return [each.id for each in listed.approvals if each.task_id == task]

        request = admin_pb2.ResolveApprovalRequest(approval_id=eventually("an approval", pending)[0], approve=approve)
        admin.ResolveApproval(request, metadata=ADMIN)


def main():
    scenarios, failures = yaml.load((HERE / "scenarios.yaml").read_text(encoding="utf-8"), Loader), 0
    with contextlib.ExitStack() as stack:
        run = Run(sys.argv[1:], stack)
        for name, steps in scenarios.items():
            try:
                run.scenario(steps)
            except AssertionError as error:
                failures += 1
                print(f"FAILED: {name}\n  {error}", flush=True)
    print(f"{len(scenarios) - failures} of {len(scenarios)} scenarios passed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
