#!/usr/bin/env python3
"""Installs the peers, runs them in turns with Pathwarden, and prints medians and ratios.

usage: benches/compare.py [engine] [server] [latency] [costs] [stores] [proxy] [memory] [scaling]

With no argument it runs every part. It needs Linux; `stores` needs redis-server, and `proxy` sed.
"""

import contextlib
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from harness import (
    BINARY,
    CURRENT_PYTHON,
    LOAD,
    PEERS,
    PYTHON,
    ROOT,
    WORKLOAD,
    Figures,
    answering,
    build,
    cores_awake,
    figures,
    free_port,
    in_turns,
    kyvvu_server,
    output,
    pathwarden,
    resident_bytes,
    running,
)

ROUNDS = 9
# These wait for another process many times a second.
WAITING_PARTS = {"server", "latency", "costs", "stores", "proxy"}
KYVVU = [PYTHON, "benches/kyvvu_peer.py", WORKLOAD]


def row(measure: str, ours: float, beside: str, theirs: float, unit: str) -> None:
    ratio = f"{ours / theirs:.2f} times" if ours / theirs >= 0.1 else f"1/{theirs / ours:.0f}"
    print(f"| {measure} | {ours:,.0f} {unit} | {beside} | {theirs:,.0f} {unit} | {ratio} |", flush=True)


def load(mode: str, port: int, *flags: object) -> Callable[[], Figures]:
    return partial(figures, LOAD, "measure", mode, port, *flags)


def engine(benchmark: str) -> None:
    runs = {
        "ours": partial(figures, benchmark, "--json"),
        "kyvvu": partial(figures, *KYVVU, "time"),
        "newest": partial(figures, CURRENT_PYTHON, "benches/kyvvu_peer.py", "benches/workload/current", "time"),
        "rust": partial(figures, PEERS / "release/peers", WORKLOAD / "workload.json"),
    }
    ours, kyvvu, newest, rust = in_turns(ROUNDS, runs).values()
    for steps in ("20 steps", "10000 steps"):
        row(f"10 policies, {steps}", ours[steps], "kyvvu-engine 0.4.1", kyvvu[steps], "ns")
        row(f"10 current policies, {steps}", ours[f"current, {steps}"], "kyvvu-engine 0.13.0", newest[steps], "ns")
    short, long = ours["current, 20 steps"], ours["current, 10000 steps"]
    row("10 current policies, 10000 steps", long, "itself at 20 steps", short, "ns")
    for steps in ("0 steps", "1000 steps", "10000 steps", "20 steps, blocked"):
        row(f"10 policies, {steps}", ours[steps], "itself at 20 steps", ours["20 steps"], "ns")
    short, long = ours["values, 100 steps"], ours["values, 10000 steps"]
    row("the rules that follow values, 10000 steps", long, "itself at 100 steps", short, "ns")
    row("prompt-injection, 1,000 pages", ours["1000 pages"], "itself after 10", ours["10 pages"], "ns")
    few, many = ours["10 policies, violations only"], ours["1000 policies, violations only"]
    row("1,000 policies, 10 relevant", many, "itself with 10", few, "ns")
    row("10 first-match rules, exact names", ours["exact"], "kvlar-core", rust["exact"], "ns")
    row("the same with globs and patterns", ours["patterns"], "itself on exact names", ours["exact"], "ns")
    row("the same with globs and patterns", ours["patterns"], "kvlar-core", rust["patterns"], "ns")
    row("10 stateless rules", ours["stateless"], "cedar-policy", rust["stateless"], "ns")


@contextlib.contextmanager
def null_server() -> Iterator[int]:
    port = free_port()
    with running([LOAD, "null-server", port], port):
        yield port


def server() -> None:
    with pathwarden() as ours, kyvvu_server() as kyvvu, null_server() as null:
        for measure, mode, port, beside, peer in [
            ("HTTP, 32 connections", "http", ours.http, "kyvvu-engine's server", kyvvu),
            ("unary gRPC, 32 callers", "unary", ours.grpc, "tonic doing nothing", null),
            ("Pipeline, one stream", "pipeline", ours.grpc, "tonic doing nothing", null),
        ]:
            own, other = in_turns(ROUNDS, {"ours": load(mode, port), "peer": load(mode, peer)}).values()
            row(measure, own["per_second"], beside, other["per_second"], "/s")


def latency() -> None:
    with pathwarden() as ours, null_server() as null:
        for rate in (1_000, 10_000):
            runs = {"ours": load("unary", ours.grpc, "--rate", rate), "null": load("unary", null, "--rate", rate)}
            own, other = in_turns(ROUNDS, runs).values()
            for key in ("p50", "p99"):
                measure = f"{key} at {rate:,} unary calls a second"
                row(measure, own[f"{key}_us"], "tonic doing nothing", other[f"{key}_us"], "µs")


def costs() -> None:
    with contextlib.ExitStack() as stack:
        collector = stack.enter_context(answering(b""))
        tracing = {"OTEL_EXPORTER_OTLP_ENDPOINT": collector, "OTEL_EXPORTER_OTLP_PROTOCOL": "http/protobuf"}
        services = {
            "neither": pathwarden(),
            "a span for every call": pathwarden(**tracing),
            "the audit log": pathwarden("--audit-log", "audit.jsonl"),
        }
        ports = {name: stack.enter_context(service).grpc for name, service in services.items()}
        seen = in_turns(ROUNDS, {name: load("unary", port) for name, port in ports.items()})
        plain = seen.pop("neither")
        for name, one in seen.items():
            row(f"unary gRPC with {name}", one["per_second"], "itself without", plain["per_second"], "/s")


def stores() -> None:
    redis = free_port()
    with contextlib.ExitStack() as stack:
        stack.enter_context(running(["redis-server", "--bind", "127.0.0.1", "--port", redis, "--save", ""], redis))
        urls = {"memory": "memory", "file": "file:store", "Redis": f"redis://127.0.0.1:{redis}"}
        ports = {name: stack.enter_context(pathwarden("--store", url)).grpc for name, url in urls.items()}
        for call, mode in (("Evaluate", "unary"), ("Record", "record")):
            for callers, key, unit in ((1, "p50_us", "µs"), (32, "per_second", "/s")):
                flags = ("--callers", callers, "--seconds", 0.5)
                seen = in_turns(ROUNDS, {name: load(mode, port, *flags) for name, port in ports.items()})
                for name in ("file", "Redis"):
                    measure = f"{call}, {name} store, {callers} at once"
                    row(measure, seen[name][key], "the memory store", seen["memory"][key], unit)


def round_trip(*command: object) -> Figures:
    """The median time of a tools/call over stdio."""
    times = []
    with subprocess.Popen(list(map(str, command)), stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as peer:
        if peer.stdin is None or peer.stdout is None:
            raise RuntimeError("no pipes")
        for number in range(2_000):
            params = {"name": "update_ticket", "arguments": {"ticket": "T-1041"}}
            request = json.dumps({"jsonrpc": "2.0", "id": number, "method": "tools/call", "params": params})
            started = time.perf_counter_ns()
            peer.stdin.write(request.encode() + b"\n")
            reply = b""
            while not reply.endswith(b"\n") and (more := peer.stdout.read(65536)):
                reply += more
            times.append(time.perf_counter_ns() - started)
            if b'"content":[]' not in reply:
                raise RuntimeError(f"the call did not reach the server: {reply!r}")
    return {"us": statistics.median(times) / 1000}


def proxy() -> None:
    upstream = ["sed", "--unbuffered", 's/"method".*/"result":{"content":[]}}/']
    policy = ROOT / "benches/policies/exact.yaml"
    proxied = partial(round_trip, BINARY, "proxy", "--stdio", "--policy", policy, "--", *upstream)
    through, direct = in_turns(ROUNDS, {"proxied": proxied, "direct": partial(round_trip, *upstream)}).values()
    row("a tool call through the stdio proxy", through["us"], "the same server, direct", direct["us"], "µs")


def filled(tasks: int, steps: int) -> Figures:
    with pathwarden() as service:
        before, started = resident_bytes(service.process), time.monotonic()
        output(LOAD, "fill", service.grpc, tasks, steps)
        return {"ms": (time.monotonic() - started) * 1e3, "MB": (resident_bytes(service.process) - before) / 1e6}


def memory() -> None:
    theirs = int(output(*KYVVU, "memory", 100_000, 20)) / 1e6
    row("100,000 live tasks of 20 steps", filled(100_000, 20)["MB"], "kyvvu-engine", theirs, "MB")


def command_cost(*command: object) -> Figures:
    """The time and the peak memory of one run of the binary."""
    peak = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)"
    peak += "; print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    started = time.monotonic()
    kilobytes = int(output(sys.executable, "-S", "-c", peak, BINARY, *command))
    return {"ms": (time.monotonic() - started) * 1e3, "MB": kilobytes / 1e3}


def scaling() -> None:
    policies = json.loads((WORKLOAD / "policies.json").read_text())
    step = json.loads((WORKLOAD / "workload.json").read_text())["intended"]
    with tempfile.TemporaryDirectory() as scratch:

        def written(name: str, text: str) -> Path:
            (path := Path(scratch, name)).write_text(text)
            return path

        def validating(count: int) -> Callable[[], Figures]:
            many = [{**policies[number % len(policies)], "id": number} for number in range(count)]
            return partial(command_cost, "validate", written(f"{count}.json", json.dumps(many)))

        def replaying(size: int) -> Callable[[], Figures]:
            line = json.dumps({**step, "input": {"text": "lorem 123-45 ipsum " * (size // 19)}}) + "\n"
            trace = written(f"{size}.jsonl", line * 50)
            return partial(command_cost, "replay", trace, "--policies", WORKLOAD / "policies.json")

        cases: list[tuple[str, Callable[[], Figures], Callable[[], Figures]]] = [
            ("a file of 10,000 policies", validating(10_000), validating(1_000)),
            ("50 steps of 4 MB", replaying(4_000_000), replaying(400_000)),
            ("a task of 100,000 steps", partial(filled, 1, 100_000), partial(filled, 1, 10_000)),
            ("100,000 tasks of 2 steps", partial(filled, 100_000, 2), partial(filled, 10_000, 2)),
        ]
        for measure, large, small in cases:
            whole, tenth = in_turns(3, {"large": large, "small": small}).values()
            for unit in ("ms", "MB"):
                row(measure, whole[unit], "a tenth of it", tenth[unit], unit)


def main(names: list[str]) -> None:
    others = {part.__name__: part for part in (server, latency, costs, stores, proxy, memory, scaling)}
    if set(names) - {"engine", *others}:
        sys.exit(__doc__)
    parts: dict[str, Callable[[], None]] = {"engine": partial(engine, build()), **others}
    print("| measure | Pathwarden | beside | its figure | ratio |\n|---|---|---|---|---|")
    for name in names or parts:
        with cores_awake() if name in WAITING_PARTS else contextlib.nullcontext():
            parts[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
