"""The servers that the checks talk to: the real binary, and a relay to it that can misbehave."""

import os
import re
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc

from pathwarden.v1.decision_pb2 import EvaluateResponse

HERE = Path(__file__).resolve().parent
PATIENCE = 120
AGENT_TOKEN = "agent-token"
ADMIN = [("authorization", "Bearer admin-token")]
POLICIES = [
    *("--policies", HERE.parent / "example/policies.yaml"),
    *("--policies", HERE / "policies"),
    *("--inventory", HERE / "inventory.yaml"),
]
CALLERS = f"""
callers:
  - {{name: desk, role: agent, agents: [desk], token: {AGENT_TOKEN}, common_name: desk}}
  - {{name: admin, role: admin, token: admin-token}}
"""


def environment(**variables):
    """Ours, without the settings that would point a client or a server elsewhere."""
    own = {key: value for key, value in os.environ.items() if not key.startswith(("PATHWARDEN_", "KV_", "OTEL_"))}
    return own | variables


def eventually(what, look):
    deadline = time.monotonic() + PATIENCE
    while not (found := look()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited in vain for {what}")
        time.sleep(0.02)
    return found


def write_credentials(scratch):
    """callers.yaml; ca.pem, which signs server.pem and desk.pem; and other.pem, which nobody trusts."""
    (scratch / "callers.yaml").write_text(CALLERS)
    signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE"
    # A client presents only a certificate whose issuer's name the server asks for, so other.pem has that name.
    for name, more in [
        ("ca", "-subj /CN=ca"),
        ("other", "-subj /CN=ca"),
        ("desk", f"-subj /CN=desk {signed}"),
        ("server", f"-subj /CN=localhost {signed} -addext subjectAltName=DNS:localhost"),
    ]:
        key = f"-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key"
        command = f"openssl req -x509 -days 2 {key} -out {name}.pem {more}"
        subprocess.run(command.split(), cwd=scratch, check=True, capture_output=True)


class Service:
    def __init__(self, scratch, *flags):
        log = scratch / f"service-{time.monotonic_ns()}.log"
        command = [os.environ["PATHWARDEN_BIN"], "serve", "--port=0", "--grpc-port=0", "--log-endpoint=", *flags]
        with log.open("w") as out:
            self._process = subprocess.Popen(command, cwd=scratch, env=environment(), stdout=out, stderr=out)

        def address():
            if self._process.poll() is not None:
                raise RuntimeError(f"the service did not start:\n{log.read_text()}")
            return re.search(r"is listening.*grpc=(\S+)\s", log.read_text())

        try:
            self.address = eventually("the service", address)[1]
        except BaseException:
            self.close()
            raise
        self.channel = grpc.insecure_channel(self.address, [("grpc.max_receive_message_length", -1)])

    def close(self):
        self._process.kill()
        self._process.wait()


class Relay(grpc.GenericRpcHandler):
    """Passes unary calls on. `faults` lists, for a method, what befalls its next calls.

    `drop` loses the request, `lose` the reply, `hang` never answers, and `{action: N}` changes the decision.
    """

    def __init__(self, service):
        self.channel, self.faults, self.seen = service.channel, {}, []
        self._server = grpc.server(ThreadPoolExecutor(8), [self])
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()

    def service(self, details):
        method, headers = details.method.rsplit("/", 1)[1], dict(details.invocation_metadata)

        def handle(request, context):
            self.seen.append([method, headers.get("traceparent")])
            fault = self.faults[method].pop(0) if self.faults.get(method) else None
            if fault == "hang" and context.add_callback((over := threading.Event()).set):
                over.wait()
            if fault not in ("drop", "hang"):
                token = [("authorization", headers["authorization"])]
                try:
                    reply = self.channel.unary_unary(details.method)(request, metadata=token)
                except grpc.RpcError as refusal:
                    context.abort(refusal.code(), refusal.details())
            if isinstance(fault, str):
                context.abort(grpc.StatusCode.UNAVAILABLE, "lost on the way")
            return EvaluateResponse(result=fault).SerializeToString() if fault else reply

        return grpc.unary_unary_rpc_method_handler(handle)

    def close(self):
        self._server.stop(0).wait()
