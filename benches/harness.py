"""Builds the product and its peers, and starts them on loopback."""

import contextlib
import http.server
import json
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
WORKLOAD = Path(os.environ.get("PATHWARDEN_BENCH_DIR", ROOT / "benches/workload")).resolve()
BINARY = ROOT / "target/release/pathwarden"
LOAD = ROOT / "target/release/examples/load"
PEERS = ROOT / "target/peers"
# Each has a version of kyvvu-engine: one of the earlier dialect, and the newest.
PYTHON = PEERS / "venv/bin/python"
CURRENT_PYTHON = PEERS / "current/bin/python"

Figures = dict[str, float]


def output(*command: object) -> str:
    return subprocess.run(list(map(str, command)), cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout


def figures(*command: object) -> Figures:
    return dict(json.loads(output(*command)))


def build() -> str:
    """Returns the path of the engine benchmark."""
    targets = ["--bin", "pathwarden", "--example", "load", "--bench", "engine"]
    messages = output("cargo", "build", "--release", "--locked", "--message-format=json-render-diagnostics", *targets)
    output("cargo", "build", "--release", "--manifest-path", "benches/peers/Cargo.toml", "--target-dir", PEERS)
    for python, peer in ((PYTHON, "kyvvu-engine[serve]==0.4.1"), (CURRENT_PYTHON, "kyvvu-engine==0.13.0")):
        if not python.exists():
            output(sys.executable, "-m", "venv", python.parents[1])
        output(python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", peer)
    built = (json.loads(line) for line in messages.splitlines())
    return str(next(item["executable"] for item in built if item.get("target", {}).get("name") == "engine"))


def in_turns(rounds: int, runs: Mapping[str, Callable[[], Figures]]) -> dict[str, Figures]:
    """Runs each in turn, `rounds` times, and gives the median of each figure."""
    seen: dict[str, list[Figures]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            seen[name].append(run())
    return {name: {key: statistics.median(one[key] for one in each) for key in each[0]} for name, each in seen.items()}


@contextlib.contextmanager
def cores_awake() -> Iterator[None]:
    """Spins on each core below every other priority, because a virtual core that idles can take milliseconds to wake."""
    spin = "import os, sys; os.sched_setaffinity(0, [int(sys.argv[1])])"
    spin += "; os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0)); parent = os.getppid()"
    spin += "\nwhile os.getppid() == parent: sum(range(10_000))"
    spinners = [subprocess.Popen([sys.executable, "-S", "-c", spin, str(core)]) for core in os.sched_getaffinity(0)]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


@contextlib.contextmanager
def running(command: Sequence[object], port: int, **env: str) -> Iterator[int]:
    """Runs a server in a scratch directory until the block ends. Yields its process id."""
    with tempfile.TemporaryDirectory() as scratch, open(f"{scratch}/log", "w") as log:
        settings = {**os.environ, "KV_LOG_ENDPOINT": "", **env}
        server = subprocess.Popen(list(map(str, command)), cwd=scratch, env=settings, stdout=log, stderr=log)
        try:
            deadline = time.monotonic() + 60
            while True:
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
                    break
                if server.poll() is not None or time.monotonic() > deadline:
                    sys.exit(f"{command[0]} did not start: {Path(scratch, 'log').read_text()}")
                time.sleep(0.02)
            yield server.pid
        finally:
            server.kill()
            server.wait()


@dataclass
class Service:
    process: int
    http: int
    grpc: int


@contextlib.contextmanager
def pathwarden(*flags: object, **env: str) -> Iterator[Service]:
    port, grpc = free_port(), free_port()
    command = [BINARY, "serve", "--port", port, "--grpc-port", grpc, "--policies", WORKLOAD / "policies.json", *flags]
    with running(command, port, **env) as process:
        yield Service(process, port, grpc)


@contextlib.contextmanager
def answering(body: bytes) -> Iterator[str]:
    """An HTTP server that gives every request the same answer. Yields its URL."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def answer(self) -> None:
            self.rfile.read(int(self.headers.get("content-length", 0)))
            self.send_response(200)
            self.send_header("content-length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_POST = answer

        def log_message(self, format: str, *args: Any) -> None:
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@contextlib.contextmanager
def kyvvu_server() -> Iterator[int]:
    """It fetches its policies, so it is given a platform to fetch them from. Yields its port."""
    policies = [{"enabled": True, **policy} for policy in json.loads((WORKLOAD / "policies.json").read_text())]
    port, main = free_port(), "from kyvvu_engine._cli import main; main()"
    with answering(json.dumps(policies).encode()) as platform:
        flags = ["--port", port, "--api-url", platform, "--api-key", "key", "--agent-key", "desk"]
        with running([PYTHON, "-c", main, *flags], port, KV_POLICY_FAIL_MODE="closed"):
            yield port


def resident_bytes(process: int, key: str = "VmRSS") -> int:
    status = Path(f"/proc/{process}/status").read_text()
    return int(status.split(f"{key}:")[1].split()[0]) * 1024
