"""The part of deploy/check that reads the files: schemas, settings and the dashboard."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import kubernetes_validate
import promql_parser
import yaml

DEPLOY = Path(__file__).resolve().parent
BINARY = os.environ["PATHWARDEN_BIN"]
TOOLS = os.environ["DEPLOY_TOOLS"]
KUBERNETES_VERSIONS = ["1.29", "1.37"]
SECRET_KEYS = ["redis-password", "agent-token", "admin-token"]
# What Kubernetes puts in a pod beside a Service named `pathwarden`.
SERVICE_LINKS = {
    "PATHWARDEN_PORT": "tcp://127.0.0.1:50051",
    "PATHWARDEN_PORT_8080_TCP": "tcp://127.0.0.1:8080",
    "PATHWARDEN_SERVICE_HOST": "127.0.0.1",
    "PATHWARDEN_SERVICE_PORT": "50051",
    "PATHWARDEN_REDIS_PORT": "tcp://127.0.0.1:6379",
}
VALIDATE_ISTIO = """
const resource = JSON.parse(process.argv[1]);
const models = await import(`@kubernetes-models/istio/${resource.apiVersion}`);
new models[resource.kind](resource).validate();
"""


def output(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def require(condition, fault):
    if not condition:
        sys.exit(f"deploy/check: {fault}")


def secret(name):
    return f"{name}-0123456789abcdef"


def image_environment():
    return dict(re.findall(r"^ENV (\w+)=(\S+)$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE))


def build(overlay):
    """An overlay's resources, each checked against its schema."""
    resources = list(yaml.safe_load_all(output("kustomize", "build", overlay)))
    for resource in resources:
        if ".istio.io/" in resource["apiVersion"]:
            output("node", "--input-type=module", "-e", VALIDATE_ISTIO, json.dumps(resource), cwd=TOOLS)
        else:
            for version in KUBERNETES_VERSIONS:
                kubernetes_validate.validate(resource, version, strict=True)
    return resources


# Each of the next three writes a deployment's files under `root`, and returns its arguments and variables.


def from_kubernetes(resources, root):
    pod = next(one for one in resources if one["kind"] == "Deployment")["spec"]["template"]["spec"]
    container = next(one for one in pod.get("initContainers", []) + pod["containers"] if one["name"] == "pathwarden")
    maps = {one["metadata"]["name"]: one["data"] for one in resources if one["kind"] == "ConfigMap"}
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    for mount in container["volumeMounts"]:
        volume, directory = volumes[mount["name"]], root / mount["mountPath"].lstrip("/")
        directory.mkdir(parents=True)
        files = maps[volume["configMap"]["name"]] if "configMap" in volume else {}
        if "secret" in volume:
            files = {key: secret(key) for key in SECRET_KEYS}
        for name, content in files.items():
            (directory / name).write_text(content)
    variables = {one["name"]: one.get("value", secret(one["name"])) for one in container["env"]}
    return container["args"], image_environment() | variables


def from_compose(root):
    service = yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())["services"]["pathwarden"]
    for volume in service["volumes"]:
        source, target, _ = volume.split(":")
        shutil.copytree(DEPLOY / "compose" / source, root / target.lstrip("/"))
    variables = {
        name: re.sub(r"\$\{(\w+)[^}]*\}", lambda found: secret(found[1]), value)
        for name, value in service["environment"].items()
    }
    return service.get("command", ["serve"]), image_environment() | variables


def from_systemd(root):
    unit = (DEPLOY / "systemd/pathwarden.service").read_text()
    for directory in ["etc/pathwarden/policies", "run/pathwarden", "var/lib/pathwarden"]:
        (root / directory).mkdir(parents=True)
    shutil.copy(DEPLOY / "kubernetes/policies/policies.yaml", root / "etc/pathwarden/policies")
    arguments = re.search(r"^ExecStart=\S+ (.*)$", unit, re.MULTILINE)[1].split()
    return arguments, dict(re.findall(r"^Environment=(\w+)=(.*)$", unit, re.MULTILINE))


def confined(variables, root):
    """The same settings, with files under `root` and nothing beyond loopback."""
    kept = {
        name: re.sub(r"^(file:)?(?=/)", lambda found: f"{found[0]}{root}", value)
        for name, value in variables.items()
        if not name.startswith("OTEL_") and not value.startswith("redis://")
    }
    return kept | {"PATHWARDEN_HOST": "127.0.0.1", "PATHWARDEN_HTTP_PORT": "0", "PATHWARDEN_GRPC_PORT": "0"}


@contextlib.contextmanager
def serving(arguments, environment, root):
    """Starts the binary, and gives the addresses that it listens on."""
    log = root / "log"
    with log.open("w") as file:
        process = subprocess.Popen([BINARY, *arguments], env=environment, cwd=root, stdout=file, stderr=file)
    try:
        deadline = time.monotonic() + 60
        while not (line := re.search(r"is listening(.*)\n", log.read_text())):
            require(process.poll() is None and time.monotonic() < deadline, f"no start:\n{log.read_text()}")
            time.sleep(0.05)
        yield dict(re.findall(r'(\w+)=([^\s"]+)', line[1]))
    finally:
        process.kill()
        process.wait()


def check_settings(root, arguments, variables):
    known = set(re.findall(r"\[env:\s+(\w+)", output(BINARY, "serve", "--help", env={})))
    unknown = [name for name in variables if name.startswith(("PATHWARDEN_", "KV_")) and name not in known]
    require(not unknown, f"{root.name} sets {unknown}, which `pathwarden serve` does not read")
    require(variables.get("KV_POLICY_FAIL_MODE") == "closed", f"{root.name} does not fail closed")
    is_local = variables.get("PATHWARDEN_HOST", "127.0.0.1") == "127.0.0.1"
    require(is_local or "PATHWARDEN_AUTH" in variables, f"{root.name} listens beyond loopback with no --auth")
    with serving(arguments, SERVICE_LINKS | confined(variables, root), root) as addresses:
        server = addresses.get("grpc") or f"unix:{addresses['unix']}"
        output(BINARY, "status", "--server", server, env=SERVICE_LINKS, cwd=root)
    print(f"{root.name}: starts and is ready")


def check_dashboard(root):
    root.mkdir()
    # A policy has a series once it is violated.
    for name in ["enforced", "shadow"]:
        rule = {"rule_type": "field_not_empty", "params": {"field": "absent"}}
        policy = {"name": name, "scope": "step_execution", "severity": "low", **rule}
        (root / f"{name}.json").write_text(json.dumps([policy]))
    step = {"agent_id": "a", "task_id": "t", "step_type": "step.exec", "step_name": "run"}
    arguments = ["serve", "--policies", "enforced.json", "--shadow", "shadow.json"]
    with serving(arguments, confined({"KV_LOG_ENDPOINT": "stdout"}, root), root) as addresses:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        body, headers = json.dumps({"intended": step}).encode(), {"content-type": "application/json"}
        direct.open(urllib.request.Request(f"http://{addresses['http']}/evaluate", body, headers)).close()
        metrics = direct.open(f"http://{addresses['http']}/metrics").read().decode()
    suffixes = {"counter": "_total", "histogram": "_bucket"}
    served = {name + suffixes.get(kind, "") for name, kind in re.findall(r"^# TYPE (\w+) (\w+)", metrics, re.MULTILINE)}
    text = (DEPLOY / "grafana/dashboard.json").read_text()
    queries = [target["expr"] for panel in json.loads(text)["panels"] for target in panel["targets"]]
    for query in queries:
        promql_parser.parse(query.replace("$__rate_interval", "5m"))
    missing = set(re.findall(r"pathwarden_\w+", text)) - served
    require(queries and not missing, f"the dashboard uses {sorted(missing)}, which /metrics lacks")
    print(f"dashboard: {len(queries)} queries parse, and their metrics exist")


def main(work):
    for overlay in ["kubernetes/sidecar", "kubernetes/service", "istio"]:
        resources, root = build(DEPLOY / overlay), work / Path(overlay).name
        print(f"{root.name}: {len(resources)} resources fit their schemas")
        check_settings(root, *from_kubernetes(resources, root))
    check_settings(work / "compose", *from_compose(work / "compose"))
    check_settings(work / "systemd", *from_systemd(work / "systemd"))
    check_dashboard(work / "dashboard")
    for name in ["compose/collector.yaml", "istio/mesh-config.yaml"]:
        yaml.safe_load((DEPLOY / name).read_text())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
