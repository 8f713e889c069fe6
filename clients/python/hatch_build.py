"""Generates the stubs whenever the package is built from a checkout. A source archive has them already."""

import subprocess
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


def generate(root: Path) -> None:
    protos, out = root.parent.parent / "proto", root / "src"
    files = sorted(str(file) for file in protos.glob("pathwarden/v1/*.proto"))
    if files:
        outputs = [f"--{kind}_out={out}" for kind in ("python", "pyi", "grpc_python")]
        subprocess.run([sys.executable, "-m", "grpc_tools.protoc", f"-I{protos}", *outputs, *files], check=True)
        (out / "pathwarden/v1/__init__.py").touch()
    elif not (out / "pathwarden/v1").is_dir():
        raise RuntimeError(f"no protos in {protos}: build from a whole checkout")


class Stubs(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        generate(Path(self.root))


if __name__ == "__main__":
    generate(Path(__file__).resolve().parent)
