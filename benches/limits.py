#!/usr/bin/env python3
"""Goes past every limit, at its default, under a memory cap. Each refusal must name its limit.

usage: benches/limits.py BINARY        Needs Linux and prlimit.
"""

import http.client
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from harness import free_port, resident_bytes, running

BINARY = Path(sys.argv[1]).resolve()
STEP = {"agent_id": "a", "task_id": "t", "step_type": "step.exec", "step_name": "tool"}
POLICY = {"name": "p", "scope": "step_execution", "rule_type": "field_not_empty", "params": {"field": "a.b"}}


def capped(megabytes: int) -> list[object]:
    return ["prlimit", f"--data={megabytes << 20}", BINARY]


def report(case: str, started: float, peak_bytes: int, answer: str, limit: str) -> None:
    if limit not in answer:
        sys.exit(f"{case}: the answer does not name {limit}: {answer[:300]}")
    print(f"| {case} | {(time.monotonic() - started) * 1e3:,.0f} ms | {peak_bytes / 1e6:,.0f} MB |", flush=True)


def post_until_refused(case: str, route: str, bodies: Iterable[Any], limit: str, cap: int = 512) -> None:
    port = free_port()
    with running([*capped(cap), "serve", "--port", port, "--grpc-port", 0], port) as process:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        for body in bodies:
            text = body if isinstance(body, str) else json.dumps(body)
            started = time.monotonic()
            connection.request("POST", route, text, {"content-type": "application/json"})
            reply = connection.getresponse()
            answer = reply.read().decode()
            if reply.status != 200:
                return report(case, started, resident_bytes(process, "VmHWM"), answer, limit)
    sys.exit(f"{case}: nothing was refused")


def validate(case: str, text: str, limit: str, size: int | None = None) -> None:
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
        file.write(text)
        file.truncate(size)
        started, command = time.monotonic(), [*map(str, capped(512)), "validate", file.name]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as run:
            answer = run.stdout.read() if run.stdout else ""
            report(case, started, os.wait4(run.pid, 0)[2].ru_maxrss * 1024, answer, limit)


def main() -> None:
    print("| input | time to refuse it | peak memory |\n|---|---|---|")
    validate("a policy file of 1 GiB", "[]", "limit of 16777216 bytes", size=1 << 30)
    validate("10,001 policies", json.dumps([POLICY] * 10_001), "limit of 10000")
    compound: dict[str, Any] = POLICY
    for _ in range(33):
        compound = {"rule_type": "not", "params": {"condition": {k: compound[k] for k in ("rule_type", "params")}}}
    validate("compounds 33 deep", json.dumps([{**POLICY, **compound}]), "more than 32 deep")
    aliases = "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 10)}]\n" for n in range(1, 12))
    validate("YAML aliases that expand to 10^11 values", "a0: &a0 x\n" + aliases, "aliases expand past")

    large = {**STEP, "output": {"text": "x" * 4_000_000}}
    post_until_refused("a request of 60 MB", "/record", [" " * 60_000_000], "--max-request-bytes")
    post_until_refused("JSON a million deep", "/record", ["[" * 1_000_000], "--max-json-depth")
    post_until_refused("an id of 1 MB", "/record", [{"step": {**STEP, "task_id": "t" * 1_000_000}}], "--max-id-bytes")
    held = itertools.repeat({"intended": STEP, "hold": True}, 1_001)
    post_until_refused("the 1,001st step in flight", "/evaluate", held, "--max-in-flight")
    steps = itertools.repeat(json.dumps({"step": STEP}), 100_001)
    post_until_refused("the 100,001st step of a task", "/record", steps, "--max-task-steps")
    filling = itertools.repeat(json.dumps({"step": large}), 300)
    post_until_refused("the step that passes 1 GiB of state", "/record", filling, "--max-memory-bytes", cap=1536)


main()
