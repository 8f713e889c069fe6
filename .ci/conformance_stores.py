"""Replay the conformance cases on the file store, and on Redis across two replicas.

usage: conformance_stores.py BINARY file|redis CASES.jsonl...
"""

import contextlib
import itertools
import json
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent / "../../shared/conformance"))
import check


def flush(port: int) -> bool:
    try:
        with socket.create_connection(("127.0.0.1", port), 10) as connection:
            connection.sendall(b"FLUSHALL\r\n")
            return connection.recv(64).startswith(b"+OK")
    except OSError:
        return False


@contextlib.contextmanager
def empty_stores(kind: str, scratch: Path) -> Iterator[Iterator[list[str]]]:
    """Yields an endless supply of empty stores, each as the --store of every replica."""
    if kind == "file":
        yield ([f"file:{scratch / str(number)}"] for number in itertools.count())
        return
    (port,) = check.free_ports(1)

    def emptied() -> list[str]:
        deadline = time.monotonic() + 30
        while not flush(port):
            if time.monotonic() > deadline:
                raise RuntimeError("redis-server does not answer")
            time.sleep(0.02)
        return [f"redis://127.0.0.1:{port}"] * 2

    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    with subprocess.Popen(command, cwd=scratch, stdout=subprocess.DEVNULL) as server:
        try:
            yield (emptied() for _ in itertools.count())
        finally:
            server.kill()


def failure(binary: str, case: dict[str, Any], stores: list[str], scratch: Path) -> str | None:
    if "manifest" in case:
        policies = check.SHARED / case["manifest"]
    else:
        policies = scratch / "policies.json"
        policies.write_text(json.dumps(case["policies"]))
    with contextlib.ExitStack() as stack:
        flags = ["--policies", str(policies), "--store-timeout", "9", "--store"]
        replicas = [check.client(stack.enter_context(check.serving(binary, *flags, store))[1]) for store in stores]
        for number, (call, post) in enumerate(zip(case["calls"], itertools.cycle(replicas)), 1):
            seen = check.observed(*post(call["post"], call["body"]), case.get("ignore", []))
            wanted = {"status": 200, **call.get("expect", {})}
            got = {key: seen.get(key) for key in wanted}
            if got != wanted:
                return f"call {number} {call['post']}: expected {wanted}, got {got} {seen.get('error', '')}"
    return None


def main(binary: str, kind: str, files: list[str]) -> int:
    cases = [json.loads(line) for file in files for line in Path(file).read_text().splitlines()]
    # A policy file that must be refused never reaches a store.
    cases = [case for case in cases if "refused" not in case]
    failed = 0
    with tempfile.TemporaryDirectory() as scratch, empty_stores(kind, Path(scratch)) as supply:
        for case, stores in zip(cases, supply, strict=False):
            if problem := failure(binary, case, stores, Path(scratch)):
                failed += 1
                print(f"{case['name']}: {problem}")
    print(f"{kind}: {len(cases) - failed} passed, {failed} failed")
    return int(failed > 0 or not cases)


if __name__ == "__main__":
    if len(sys.argv) < 4 or sys.argv[2] not in ("file", "redis"):
        sys.exit(__doc__)
    sys.exit(main(sys.argv[1], sys.argv[2], sys.argv[3:]))
