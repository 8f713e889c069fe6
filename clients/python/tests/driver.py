"""Does what ../../scenarios/run.py tells it, which describes the messages. With --async it uses the async calls."""

import asyncio
import json
import queue
import re
import sys
import threading

from google.protobuf.json_format import MessageToDict

from pathwarden import Blocked, Client, Step, Undecided, Withheld
from pathwarden.v1.decision_pb2 import PipelineRequest
from pathwarden.v1.result_pb2 import Action, ApprovalState

ASYNC = "--async" in sys.argv
clients, tasks, tools, stdout = [], {}, {}, threading.Lock()


def say(order, **message):
    with stdout:
        print(json.dumps({"id": order["id"], **message}, default=repr), flush=True)


def pick(order, *keys):
    names = {key: re.sub("_(.)", lambda found: found[1].upper(), key) for key in keys}
    return {key: order[name] for key, name in names.items() if name in order}


def native(members):
    values = {"$nan": float("nan"), "$bytes": "naïve".encode(), "$binary": b"\xff", "$opaque": object()}
    if not isinstance(members, dict):
        return members
    return {key: values.get(each, each) if isinstance(each, str) else each for key, each in members.items()}


def tool(order, function):
    def run(call):
        tools[order["id"]] = answers = queue.Queue()
        say(order, ran={**vars(call), "function": function, "warnings": [each.policy for each in call.warnings]})
        answer = answers.get()
        if "fails" in answer:
            raise RuntimeError(answer["fails"])
        answer["again"] = answer
        return answer if "cyclic" in answer else native(answer.get("returns"))

    return (lambda call: asyncio.to_thread(run, call)) if ASYNC else run


def pipeline(order):
    def request(op, name):
        step = {"agent_id": "desk", "task_id": order["task"], "step_type": "STEP_TYPE_UNKNOWN", "step_name": name}
        return PipelineRequest(id=op, **{op: {"step" if op == "record" else "intended": step}})

    for reply in clients[-1].pipeline(request(**call) for call in order["calls"]):
        action = Action.Name(reply.evaluate.result.action)
        yield f"{reply.id} " + {"error": "error", "evaluate": action}.get(reply.WhichOneof("outcome"), "ok")


async def crash(task):
    if ASYNC:
        async with task:
            raise RuntimeError("crashed")
    with task:
        raise RuntimeError("crashed")


async def perform(order):
    op, task = order["op"], tasks.get(order["task"])
    if op == "connect":
        options = pick(order, "address", "token", "ca_cert", "client_cert", "client_key", "timeout", "fail_open")
        clients.append(Client(**options, traceparent=lambda: order.get("traceparent")))
        while len(clients) > 1:
            clients.pop(0).close()
    elif op in ("start", "crash"):
        options = pick(order, "inherit", "metadata", "dialect")
        task = clients[-1].task("desk", order["task"], parent=tasks.get(order.get("parent")), **options)
        if op == "crash":
            await crash(task)
        tasks[task.id] = await task.__aenter__() if ASYNC else task.__enter__()
    elif op == "guard":
        order["input"] = native(order.get("input", {}))
        redirects = {name: tool(order, name) for name in order.get("redirects", [])}
        fields = pick(order, "name", "input", "type", "verb", "properties", "meta", "approval_wait")
        step = Step(**fields, redirects=redirects)
        function = tool(order, step.name)
        return await task.guard_async(step, function) if ASYNC else task.guard(step, function)
    elif op == "respond":
        warnings = await task.check_response_async(order["text"]) if ASYNC else task.check_response(order["text"])
        return [each.policy for each in warnings]
    elif op == "pipeline":
        return list(pipeline(order))
    else:
        task.end()


def report(order):
    try:
        say(order, outcome="ok", result=asyncio.run(perform(order)))
    except Blocked as blocked:
        approval = ApprovalState.Name(blocked.approval.state if blocked.approval else 0)
        reasons = [
            vars(each) | {"provenance": each.provenance and MessageToDict(each.provenance)} for each in blocked.reasons
        ]
        say(order, outcome="blocked", reasons=reasons, approval=approval, recordedStep=blocked.recorded_step)
    except Undecided as undecided:
        say(order, outcome="undecided", code=undecided.code.value[0], message=undecided.message)
    except (Withheld, RuntimeError, ValueError) as error:
        say(order, outcome="withheld" if isinstance(error, Withheld) else "failed", message=str(error))


for order in map(json.loads, sys.stdin):
    if order["id"] in tools:
        tools[order["id"]].put(order)
    else:
        threading.Thread(target=report, args=[order]).start()
