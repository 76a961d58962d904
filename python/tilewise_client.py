"""Turns the requests of tilewise's Node process into calls of Dask's client."""

# Annotations must not be evaluated, since the oldest supported Dask cannot subscript its Future.
from __future__ import annotations

import asyncio
import json
import operator
import re
import sys
import types
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed import Client, Future, KilledWorker, LocalCluster, Security, WorkerPlugin

import tilewise_worker
from tilewise_worker import (
    BridgeError,
    Buffer,
    Buffers,
    CleanupPlugin,
    DaskTask,
    Header,
    Opaque,
    call_pool,
    discard_result,
    perform,
    split,
)

# An operation up to this many bytes is repeated in each of its tasks. A larger one is a task of its own.
LARGEST_REPEATED_OPERATION = 16 * 1024
# The most characters of a task's name that go into its key.
LONGEST_KEY_PREFIX = 80
# Reports of finished tasks are collected for this long, and then sent as one message.
PROGRESS_SECONDS = 0.02
# How long to wait for the last reports. They are sent apart from results, and lost only with their worker.
LATE_PROGRESS_SECONDS = 1.0
# How long each step of closing a connection may take.
CLOSE_SECONDS = 5
# This logging level is above every level that Dask uses.
SILENT_LOG_LEVEL = 100


def make_installer() -> Callable[[], Any]:
    """Makes a function that defines the workers' module where it runs. Being nested, it is pickled whole."""
    name = tilewise_worker.__name__
    source = Path(tilewise_worker.__file__).read_text()

    def install() -> Any:
        if getattr(sys.modules.get(name), "SOURCE", None) != source:
            module = types.ModuleType(name)
            sys.modules[name] = module
            exec(compile(source, f"{name}.py", "exec"), module.__dict__)
            module.__dict__["SOURCE"] = source

    tilewise_worker.__dict__["SOURCE"] = source
    return install


def make_plugin(setup: Header) -> WorkerPlugin:
    """Makes the plugin that gives each worker a ChildPool. Its class is nested, so it is pickled whole."""
    install = make_installer()
    name = tilewise_worker.__name__

    class NodeChildren(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            install()
            self.pool = sys.modules[name].ChildPool(worker, sys.modules[name].Setup(**setup))

        def teardown(self, worker: Any) -> None:
            self.pool.close()

    return NodeChildren()


def key_prefix(name: str) -> str:
    """The start of a task's key. The dashboard groups tasks by the words that their keys begin with."""
    return "-".join(re.findall(r"[^\W_]+", name))[:LONGEST_KEY_PREFIX] or "task"


class GraphBuilder:
    """Builds Dask's graph from a `DaskGraph` of src/dask/protocol.ts."""

    def __init__(
        self, plugin: str, request: int, body: Header, buffers: Buffers, futures: dict[int, Future[Any]]
    ) -> None:
        self._plugin = plugin
        self._request = request
        self._body = body
        self._futures = futures
        self._tasks: list[Header] = body["tasks"]
        self._token = uuid.uuid4().hex
        self._prefixes = {name: key_prefix(name) for name in {task["name"] for task in self._tasks}}
        counts = [len(self._tasks), len(body["operations"]), sum(body["uploads"])]
        self._payloads, operations, uploaded = split(buffers, counts)
        self._operations = dict(zip(body["operations"], operations, strict=True))
        self._graph: dict[Any, Any] = {}
        self._upload_keys = [
            self._add((f"upload-{self._token}", index), Opaque.unwrap, Opaque(upload))
            for index, upload in enumerate(split(uploaded, body["uploads"]))
        ]

    def build(self) -> tuple[dict[Any, Any], list[Any]]:
        """Gives the graph, and the keys that are wanted."""
        for index, task in enumerate(self._tasks):
            self._add_task(index, task)
        return self._graph, [self._output_key(task, output) for _, task, output in self._body["wanted"]]

    def _add(self, key: Any, *task: Any) -> Any:
        self._graph.setdefault(key, task)
        return key

    def _task_key(self, index: int) -> Any:
        return (f"{self._prefixes[self._tasks[index]['name']]}-{self._token}", index)

    def _output_key(self, index: int, output: int) -> Any:
        """The key of one output of a task. If the task has several, a further task picks this one out."""
        task = self._tasks[index]
        if task["outputCount"] == 1:
            return self._task_key(index)
        key = (f"{self._prefixes[task['name']]}-part-{self._token}", index, output)
        return self._add(key, operator.itemgetter(output), self._task_key(index))

    def _input(self, kind: str, *numbers: int) -> Any:
        """The key or the future for a `DaskTaskInput`."""
        if kind == "task":
            return self._output_key(*numbers)
        return self._futures[numbers[0]] if kind == "future" else self._upload_keys[numbers[0]]

    def _add_task(self, index: int, task: Header) -> None:
        inputs = [self._input(*source) for source in task["inputs"]]
        operations: dict[int, Buffer | None] = {}
        for number in task["operations"]:
            operation = self._operations[number]
            if len(operation) > LARGEST_REPEATED_OPERATION:
                operations[number] = None
                inputs.append(
                    self._add((f"function-{self._token}", number), Opaque.unwrap, Opaque([operation]))
                )
            else:
                operations[number] = operation
        if "after" in task:
            inputs.append(
                self._add((f"wait-{self._token}", index), discard_result, self._task_key(task["after"]))
            )
        description = DaskTask(
            name=task["name"],
            plugin=self._plugin,
            run=self._body["run"],
            request=self._request,
            index=index,
            payload=self._payloads[index],
            operations=operations,
            input_count=len(task["inputs"]),
        )
        self._add(self._task_key(index), perform, description, *inputs)


class Submission:
    """A graph that is running, and the reports of its finished tasks that have yet to be sent."""

    def __init__(self, run: str, task_count: int, send_progress: Callable[[Any], None]) -> None:
        self.run = run
        self.outcome: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.all_reported = asyncio.Event()
        self._unreported = set(range(task_count))
        self._completions: list[Any] = []
        self._send_progress = send_progress

    def record(self, task: int, child: str, metrics: str) -> None:
        """Notes that a task has ended, in the Node child of this name."""
        if not self._completions:
            asyncio.get_running_loop().call_later(PROGRESS_SECONDS, self.flush)
        self._completions.append([task, child, json.loads(metrics)])
        self._unreported.discard(task)
        if not self._unreported:
            self.all_reported.set()

    def flush(self) -> None:
        completions, self._completions = self._completions, []
        if completions:
            self._send_progress(completions)

    def fail(self, error: BaseException) -> None:
        if not self.outcome.done():
            self.outcome.set_exception(error)

    async def wait_for(self, futures: list[Future[Any]]) -> None:
        """Waits for the futures and then for the tasks' reports, or raises the first failure."""

        async def watch(future: Future[Any]) -> None:
            try:
                error = await future.exception()
            except Exception as raised:
                error = raised
            if error:
                self.fail(error)

        waiting: asyncio.Future[Any] = asyncio.gather(*map(watch, futures))
        try:
            await asyncio.wait([waiting, self.outcome], return_when=asyncio.FIRST_COMPLETED)
            if self.outcome.done():
                self.outcome.result()
        finally:
            waiting.cancel()
            waiting.add_done_callback(lambda done: done.cancelled() or done.exception())
        with suppress(TimeoutError):
            await asyncio.wait_for(self.all_reported.wait(), LATE_PROGRESS_SECONDS)
        self.flush()


def to_bridge_error(error: BaseException) -> BridgeError:
    """Describes any failure in the form that is sent to Node."""
    if isinstance(error, BridgeError):
        return error
    if isinstance(error, KilledWorker):
        group = error.task[0] if isinstance(error.task, tuple) else error.task
        how_it_ended = f"was the Dask worker at {error.last_worker.address}"
        return BridgeError("death", how_it_ended, str(group).rsplit("-", 1)[0])
    return BridgeError("cluster", f"Dask failed with {type(error).__name__}: {error}", "")


@dataclass(frozen=True)
class BufferReply:
    """A reply that consists of buffers, rather than of JSON."""

    buffers: Buffers


class Connection:
    """One connection to a cluster. Each public method serves the request of the same name."""

    def __init__(self, send_progress: Callable[[int, Any], None]) -> None:
        self._send_progress = send_progress
        self._plugin = f"tilewise-{uuid.uuid4().hex}"
        self._cluster: Any = None
        self.client: Any = None
        self._futures: dict[int, Future[Any]] = {}
        self._submissions: dict[int, Submission] = {}

    async def connect(self, _: int, body: Header, __: Buffers) -> Header:
        """Joins or starts a cluster, and installs our plugins on it."""
        try:
            await self._open_client(body)
        except Exception as error:
            target = body.get("address") or "a local cluster"
            cause = f" ({error.__cause__})" if error.__cause__ else ""
            raise BridgeError("cluster", f"could not connect to {target}: {error}{cause}", "") from None
        await self.client.run_on_scheduler(make_installer())
        await self.client.register_plugin(CleanupPlugin(self._plugin, self.client.id), name=self._plugin)
        await self.client.register_plugin(make_plugin(body["setup"]), name=self._plugin)
        self.client.subscribe_topic(self._plugin, self._on_event)
        dashboard = None
        with suppress(Exception):
            dashboard = self.client.dashboard_link or None
        return {"address": self.client.scheduler.address, "dashboard": dashboard}

    async def status(self, *_: Any) -> list[Header]:
        return [status for status in await self._call_pools("status") if status]

    async def submit(self, request: int, body: Header, buffers: Buffers) -> None:
        """Runs a graph, and then holds a future for each wanted output."""
        graph, keys = GraphBuilder(self._plugin, request, body, buffers, self._futures).build()
        submission = Submission(
            body["run"], len(body["tasks"]), lambda completions: self._send_progress(request, completions)
        )
        self._submissions[request] = submission
        futures = self.client.get(graph, keys, sync=False)
        # Dask has the graph now, so the uploads need not stay in memory while it runs.
        del graph, buffers[:]
        try:
            await submission.wait_for(futures)
            self._futures.update(
                (number, future) for (number, *_), future in zip(body["wanted"], futures, strict=True)
            )
        except Exception:
            for future in futures:
                future.release()
            raise
        finally:
            del self._submissions[request]

    async def fetch(self, _: int, body: Header, __: Buffers) -> BufferReply:
        return BufferReply(await self.client.gather(self._futures[body["future"]], asynchronous=True))

    async def release(self, _: int, body: Header, __: Buffers) -> None:
        self._futures.pop(body["future"]).release()

    async def stop(self, _: int, body: Header, __: Buffers) -> None:
        """Fails a run's graphs, and waits until the workers have killed its tasks."""
        for submission in self._submissions.values():
            if submission.run == body["run"]:
                submission.fail(BridgeError("cluster", "the run was stopped", ""))
        await self._call_pools("stop", body["run"])

    async def end(self, _: int, body: Header, __: Buffers) -> None:
        """Lets the workers free their state for a run."""
        await self._call_pools("end", body["run"])

    async def close(self) -> None:
        steps = [self._cluster.close] if self._cluster else []
        if self.client and self.client.status == "running":
            steps = [lambda: self.client.unregister_worker_plugin(self._plugin), self.client.close, *steps]
        for step in steps:
            with suppress(Exception):
                await asyncio.wait_for(step(), CLOSE_SECONDS)

    async def _open_client(self, body: Header) -> None:
        address = body.get("address")
        if address is None:
            self._cluster = await LocalCluster(
                n_workers=body["workers"],
                threads_per_worker=body["threads"],
                memory_limit=body["memoryLimit"],
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                silence_logs=SILENT_LOG_LEVEL,
                asynchronous=True,
            )
        tls = body.get("tls")
        security = tls and Security(
            tls_ca_file=tls["caFile"],
            tls_client_cert=tls["clientCert"],
            tls_client_key=tls["clientKey"],
            require_encryption=True,
        )
        self.client = await Client(
            address or self._cluster,
            timeout=body["seconds"],
            security=security,
            asynchronous=True,
            set_as_default=False,
        )

    async def _call_pools(self, method: str, *arguments: Any) -> list[Any]:
        # A worker that has just died must not fail the run.
        replies = await self.client.run(call_pool, self._plugin, method, *arguments, on_error="ignore")
        return list(replies.values())

    def _on_event(self, event: tuple[float, list[Any]]) -> None:
        """Receives the event that a worker logs for each task that succeeds."""
        request, *completion = event[1]
        if request in self._submissions:
            self._submissions[request].record(*completion)
