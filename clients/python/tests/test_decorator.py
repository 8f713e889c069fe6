"""What only Python has. clients/check starts the service that these tests need."""

import asyncio
import enum
import json
import os
import unittest
from pathlib import Path
from typing import NamedTuple

from opentelemetry import trace

from pathwarden import Blocked, Client, Step, Undecided, tool
from pathwarden.v1.decision_pb2 import GetHistoryRequest
from pathwarden.v1.decision_pb2_grpc import DecisionServiceStub


@tool
def list_rows(table, /, limit=1000):
    return table, limit


@tool(type="step.message", verb="POST")
async def notify(text):
    return text


class Decorator(unittest.IsolatedAsyncioTestCase):
    def setUp(self):
        self.client = Client(os.environ["PATHWARDEN_SERVER"], fail_open=True)
        self.addCleanup(self.client.close)

    def last_step(self, task):
        request = GetHistoryRequest(agent_id=task.agent_id, task_id=task.id)
        return DecisionServiceStub(self.client.channel).GetHistory(request, metadata=self.client.metadata()).steps[-1]

    def test_a_default_is_judged_and_changed_and_other_arguments_keep_their_type(self):
        with self.client.task("desk") as task:
            self.assertEqual(list_rows(Path("users")), (Path("users"), 10))
            self.assertEqual(json.loads(self.last_step(task).input_json), {"table": "users", "limit": 10})

    def test_a_method_with_keyword_arguments(self):
        class Tools:
            @tool(name="list_rows")
            def rows(self, **options):
                return options

        with self.client.task("desk"):
            self.assertEqual(Tools().rows(limit=500, table="t"), {"limit": 10, "table": "t"})

    def test_nothing_runs_outside_a_task_or_with_an_argument_that_cannot_be_judged(self):
        with self.client.task("desk"), self.assertRaisesRegex(Undecided, "no JSON form"):
            list_rows(object())
        with self.assertRaisesRegex(Undecided, "outside"):
            list_rows("users")

    def test_keys_and_named_tuples_keep_the_names_that_policies_read(self):
        class Account(NamedTuple):
            password: str

        key = enum.Enum("Field", {"TOKEN": "token"}, type=str).TOKEN
        with self.client.task("desk") as task:
            result = task.guard(Step("get_account"), lambda _: [Account("a"), {key: "b", b"secret": "c", None: 1}])
        mask = "[REDACTED]"
        self.assertEqual(result, [{"password": mask}, {"token": mask, "secret": mask, "null": 1}])

    def test_json_text_in_the_context_is_kept(self):
        with self.client.task("desk", context={"metadata_json": '{"reviewed": true}'}) as task:
            self.assertEqual(task.guard(Step("deploy"), lambda _: "done"), "done")

    def test_the_text_of_a_setting_does_not_turn_failing_open_on(self):
        with self.assertRaisesRegex(TypeError, "True or False"):
            Client(os.environ["PATHWARDEN_SERVER"], fail_open="false")

    def test_work_that_would_run_after_its_record_is_refused(self):
        with self.assertRaisesRegex(TypeError, "generator"):
            tool(lambda: (yield))
        with self.client.task("desk") as task, self.assertRaisesRegex(TypeError, "guard_async"):
            task.guard(Step("search"), lambda _: asyncio.sleep(0))

    async def test_an_async_tool_is_judged_in_the_innermost_task(self):
        async with self.client.task("desk") as outer:
            outer.guard(Step("read_file", {"path": "prod.env"}), lambda _: "")
            async with self.client.task("desk"):
                self.assertEqual(await notify("hi"), "hi")
            with self.assertRaises(Blocked):
                await notify("hi")

    async def test_a_cancelled_tool_is_recorded(self):
        running = asyncio.Event()

        @tool
        async def search():
            running.set()
            await asyncio.Event().wait()

        async with self.client.task("desk") as task:
            call = asyncio.create_task(search())
            await running.wait()
            call.cancel()
            with self.assertRaises(asyncio.CancelledError):
                await call
            self.assertEqual(json.loads(self.last_step(task).output_json)["error"]["type"], "CancelledError")

    def test_the_current_span_is_passed_on(self):
        span = trace.NonRecordingSpan(trace.SpanContext(1, 2, is_remote=False, trace_flags=trace.TraceFlags(1)))
        with trace.use_span(span):
            self.assertIn(("traceparent", f"00-{1:032x}-{2:016x}-01"), self.client.metadata())
