"""Runs a command with $PATHWARDEN_SERVER set to a fresh service:  with_service.py example|scenarios COMMAND..."""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

from services import HERE, POLICIES, Service, environment

EXAMPLE = ["--policies", HERE.parent / "example/policies.yaml", "--inventory", HERE.parent / "example/inventory.yaml"]

with tempfile.TemporaryDirectory() as scratch:
    flags = {"example": EXAMPLE, "scenarios": POLICIES}[sys.argv[1]]
    with contextlib.closing(Service(Path(scratch), *flags)) as service:
        sys.exit(subprocess.call(sys.argv[2:], env=environment(PATHWARDEN_SERVER=service.address)))
