#!/usr/bin/env python3
"""Measures the time and the peak memory of the commands that read an audit log.

    benches/audit_scale.py target/release/pathwarden [--lines 1000000]

The log repeats the task of tests/fixtures/audit-v1 under new ids and times, and is chained here
as docs/audit.md describes. Each command runs on a tenth of the lines and then on all of them.
Exits with 1 if a command fails, takes 100 MB, or takes over twice as long for each line of the
larger log.
"""

import argparse
import hashlib
import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

FIXTURE = Path(__file__).resolve().parent.parent / "tests/fixtures/audit-v1"
ENVELOPE = {"v", "seq", "keyed", "prev", "hash"}
MAX_MEGABYTES = 100
COMMANDS = {
    "verify": ["audit", "verify"],
    "export jsonl": ["audit", "export", "--format", "jsonl"],
    "export cef": ["audit", "export", "--format", "cef"],
    "export csv": ["audit", "export", "--format", "csv"],
    "stats": ["audit", "stats"],
    "report": ["audit", "report"],
    "backtest": ["backtest", "--fail-on-change"]
    + [f"--policies={FIXTURE / name}" for name in ("policies.yaml", "tools.yaml")],
}


def records() -> Iterator[str]:
    """The members of each line, without its envelope and without end."""

    def members(line: dict[str, Any]) -> str:
        own = {key: value for key, value in line.items() if key not in ENVELOPE}
        return json.dumps(own | {"timestamp": "@TIME@"}, separators=(",", ":"))[1:-1]

    lines = [json.loads(line) for line in (FIXTURE / "audit.jsonl").read_text().splitlines()]
    opening = [members(line) for line in lines if line["event"] in ("start", "policies")]
    task = [members(line) for line in lines if "task_id" in line]
    for number in itertools.count():
        now = f"{(datetime(2026, 1, 1) + timedelta(seconds=number)).isoformat()}Z"
        for record in task if number else opening:
            yield record.replace("@TIME@", now).replace('"t1"', f'"task-{number}"')


def write_log(path: Path, lines: int) -> None:
    prev = "0" * 64
    with path.open("w") as log:
        for seq, record in zip(range(1, lines + 1), records(), strict=False):
            covered = f'{{"v":1,"seq":{seq},"keyed":false,{record},"prev":"{prev}"'
            prev = hashlib.sha256(covered.encode()).hexdigest()
            log.write(f'{covered},"hash":"{prev}"}}\n')


def measure(command: list[str]) -> tuple[float, float]:
    """Seconds of processor time, and the peak resident size in MB."""
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        sys.exit(f"failed: {' '.join(command)}")
    unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit / 1e6


def main() -> int:
    parser = argparse.ArgumentParser(description="Time and memory of the audit commands.")
    parser.add_argument("binary")
    parser.add_argument("--lines", type=int, default=1_000_000)
    args = parser.parse_args()
    passed = True
    with tempfile.TemporaryDirectory() as directory:
        logs = {lines: Path(directory, f"{lines}.jsonl") for lines in (args.lines // 10, args.lines)}
        for lines, path in logs.items():
            write_log(path, lines)
            print(f"{lines:,} lines: {path.stat().st_size / 1e6:.0f} MB")
        print(f"\n{'':14}{'a tenth':>20}{'all':>20}")
        for name, words in COMMANDS.items():
            small, large = (measure([args.binary, *words, "-f", str(path)]) for path in logs.values())
            holds = large[1] < MAX_MEGABYTES and large[0] < 20 * small[0]
            cells = "".join(f"{seconds:9.2f} s{size:6.0f} MB" for seconds, size in (small, large))
            print(f"{name:14}{cells}{'' if holds else '  FAILED'}", flush=True)
            passed &= holds
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
