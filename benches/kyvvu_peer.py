"""Runs kyvvu-engine on the workload through its documented API. Prints JSON.

usage: kyvvu_peer.py WORKLOAD_DIR time | memory TASKS STEPS
"""

import itertools
import json
import resource
import statistics
import sys
import time
from pathlib import Path

from kyvvu_engine import PolicyEngine
from kyvvu_engine.schemas import Behavior, EvalContext

DIRECTORY = Path(sys.argv[1])
WORKLOAD = json.loads((DIRECTORY / "workload.json").read_text())
START = [json.dumps(WORKLOAD["start"])] if "start" in WORKLOAD else []
CYCLE = [json.dumps(step) for step in WORKLOAD["history_cycle"]]


def new_engine() -> PolicyEngine:
    engine = PolicyEngine()
    policies = json.loads((DIRECTORY / "policies.json").read_text())
    engine.load_policies([{"enabled": True, **policy} for policy in policies])
    return engine


def record(engine: PolicyEngine, task: str, steps: int) -> None:
    # Each step is parsed anew, as a server's would be, so that steps share no objects.
    for number, text in enumerate(itertools.islice(itertools.chain(START, itertools.cycle(CYCLE)), steps)):
        step = {**json.loads(text), "task_id": task}
        if step.get("kind", "").startswith("step."):
            step["action_id"] = f"a{number}"
        engine.record(Behavior(**step))


def nanoseconds(steps: int, calls: int) -> float:
    engine, intended = new_engine(), Behavior(**WORKLOAD["intended"])
    context = EvalContext(**WORKLOAD["context"])
    record(engine, intended.task_id, steps)
    times = []
    for _ in range(calls):
        started = time.perf_counter_ns()
        result = engine.evaluate(intended, context)
        times.append(time.perf_counter_ns() - started)
        if result.action != "allow" or len(result.policies) != 10:
            sys.exit(f"not allowed by ten policies: {result}")
    return statistics.median(times)


def bytes_for(tasks: int, steps: int) -> int:
    engine = new_engine()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for task in range(tasks):
        record(engine, f"task-{task}", steps)
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024


if sys.argv[2] == "time":
    print(json.dumps({"20 steps": nanoseconds(20, 1000), "10000 steps": nanoseconds(10_000, 5)}))
else:
    print(bytes_for(int(sys.argv[3]), int(sys.argv[4])))
