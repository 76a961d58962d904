"""Turns the requests of tilewise's Node process into calls of Dask's client."""

# Annotations are not evaluated, since the oldest Dask that is supported cannot subscript its Future.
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
from pathlib import Path
from typing import Any

from distributed import Client, Future, KilledWorker, LocalCluster, Security, WorkerPlugin

import tilewise_worker
from tilewise_worker import Header, Janitor, Job, Parcel, Refusal, Sent, call_crew, forget, perform, split

LARGEST_REPEATED_OPERATION = 16 * 1024
NEWS_SECONDS = 0.02
# News of a job travels beside its result, and is lost only with its worker.
LATE_NEWS_SECONDS = 1.0


def make_installer() -> Callable[[], Any]:
    """A function that defines the workers' module where it is called. Being nested, it is pickled whole."""
    name, source = tilewise_worker.__name__, Path(tilewise_worker.__file__).read_text()

    def install() -> Any:
        if getattr(sys.modules.get(name), "SOURCE", None) != source:
            module = sys.modules[name] = types.ModuleType(name)
            exec(compile(source, f"{name}.py", "exec"), module.__dict__)
            module.__dict__["SOURCE"] = source

    tilewise_worker.__dict__["SOURCE"] = source
    return install


def make_plugin(setup: Header) -> WorkerPlugin:
    install, name = make_installer(), tilewise_worker.__name__

    class NodeChildren(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            install()
            self.crew = sys.modules[name].Crew(worker, sys.modules[name].Setup(**setup))

        def teardown(self, worker: Any) -> None:
            self.crew.close()

    return NodeChildren()


def build_graph(
    plugin: str, request: int, body: Header, buffers: Parcel, held: dict[int, Future[Any]]
) -> tuple[dict[Any, Any], list[Any]]:
    """Dask's graph for a `Graph` of src/dask/protocol.ts, and the keys that are wanted."""
    token, jobs = uuid.uuid4().hex, body["jobs"]
    works, sealed, sent = split(buffers, [len(jobs), len(body["operations"]), sum(body["parcels"])])
    operations = dict(zip(body["operations"], sealed, strict=True))
    # The dashboard groups tasks by the words that their keys begin with.
    words = {
        name: "-".join(re.findall(r"[^\W_]+", name))[:80] or "task" for name in {job["name"] for job in jobs}
    }
    graph: dict[Any, Any] = {}

    def add(key: Any, *task: Any) -> Any:
        graph.setdefault(key, task)
        return key

    def job_key(index: int) -> Any:
        return (f"{words[jobs[index]['name']]}-{token}", index)

    def result(index: int, place: int) -> Any:
        if jobs[index]["results"] == 1:
            return job_key(index)
        return add(
            (f"{words[jobs[index]['name']]}-part-{token}", index, place),
            operator.itemgetter(place),
            job_key(index),
        )

    uploads = [
        add((f"upload-{token}", place), Sent.open, Sent(own))
        for place, own in enumerate(split(sent, body["parcels"]))
    ]
    sources: dict[str, Callable[..., Any]] = {
        "job": result,
        "held": held.__getitem__,
        "sent": uploads.__getitem__,
    }
    for index, job in enumerate(jobs):
        inputs = [sources[kind](*place) for kind, *place in job["inputs"]]
        large = [
            number for number in job["operations"] if len(operations[number]) > LARGEST_REPEATED_OPERATION
        ]
        inputs += [
            add((f"function-{token}", number), Sent.open, Sent([operations[number]])) for number in large
        ]
        if "after" in job:
            inputs.append(add((f"turn-{token}", index), forget, job_key(job["after"])))
        own = {number: None if number in large else operations[number] for number in job["operations"]}
        add(
            job_key(index),
            perform,
            Job(job["name"], plugin, body["run"], request, index, works[index], own, len(job["inputs"])),
            *inputs,
        )
    return graph, [result(index, place) for _, index, place in body["wanted"]]


class Submission:
    """A graph that is running, and the news of its jobs."""

    def __init__(self, run: str, jobs: int, tell: Callable[[Any], None]) -> None:
        self.run = run
        self.outcome: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self.all_heard = asyncio.Event()
        self._unheard = set(range(jobs))
        self._news: list[Any] = []
        self._tell = tell

    def hear(self, job: int, child: str, figures: str) -> None:
        if not self._news:
            asyncio.get_running_loop().call_later(NEWS_SECONDS, self.flush)
        self._news.append([job, child, json.loads(figures)])
        self._unheard.discard(job)
        if not self._unheard:
            self.all_heard.set()

    def flush(self) -> None:
        news, self._news = self._news, []
        if news:
            self._tell(news)

    def fail(self, error: BaseException) -> None:
        if not self.outcome.done():
            self.outcome.set_exception(error)

    async def wait_for(self, futures: list[Future[Any]]) -> None:
        async def settle(future: Future[Any]) -> None:
            try:
                error = await future.exception()
            except Exception as raised:
                error = raised
            if error:
                self.fail(error)

        waiting: asyncio.Future[Any] = asyncio.gather(*map(settle, futures))
        try:
            await asyncio.wait([waiting, self.outcome], return_when=asyncio.FIRST_COMPLETED)
            if self.outcome.done():
                self.outcome.result()
        finally:
            waiting.cancel()
            waiting.add_done_callback(lambda done: done.cancelled() or done.exception())
        with suppress(TimeoutError):
            await asyncio.wait_for(self.all_heard.wait(), LATE_NEWS_SECONDS)
        self.flush()


def refusal_of(error: BaseException) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, KilledWorker):
        group = error.task[0] if isinstance(error.task, tuple) else error.task
        ending = f"was the Dask worker at {error.last_worker.address}"
        return Refusal("death", ending, str(group).rsplit("-", 1)[0])
    return Refusal("cluster", f"Dask failed with {type(error).__name__}: {error}", "")


class Connection:
    """Each public method serves the request of its name."""

    def __init__(self, tell: Callable[[int, Any], None]) -> None:
        self._tell = tell
        self._plugin = f"tilewise-{uuid.uuid4().hex}"
        self._cluster: Any = None
        self.client: Any = None
        self._held: dict[int, Future[Any]] = {}
        self._submissions: dict[int, Submission] = {}

    async def connect(self, _: int, body: Header, __: Parcel) -> Header:
        address = body.get("address")
        try:
            if address is None:
                self._cluster = await LocalCluster(
                    n_workers=body["workers"],
                    threads_per_worker=body["threads"],
                    memory_limit=body["memoryLimit"],
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    worker_dashboard_address="127.0.0.1:0",
                    silence_logs=100,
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
        except Exception as error:
            cause = f" ({error.__cause__})" if error.__cause__ else ""
            raise Refusal(
                "cluster", f"could not connect to {address or 'a local cluster'}: {error}{cause}", ""
            ) from None
        await self.client.run_on_scheduler(make_installer())
        await self.client.register_plugin(Janitor(self._plugin, self.client.id), name=self._plugin)
        await self.client.register_plugin(make_plugin(body["setup"]), name=self._plugin)
        self.client.subscribe_topic(self._plugin, self._hear)
        dashboard = None
        with suppress(Exception):
            dashboard = self.client.dashboard_link or None
        return {"address": self.client.scheduler.address, "dashboard": dashboard}

    async def status(self, *_: Any) -> list[Header]:
        return [status for status in await self._call_crews("status") if status]

    async def submit(self, request: int, body: Header, buffers: Parcel) -> None:
        graph, keys = build_graph(self._plugin, request, body, buffers, self._held)
        submission = self._submissions[request] = Submission(
            body["run"], len(body["jobs"]), lambda news: self._tell(request, news)
        )
        futures = self.client.get(graph, keys, sync=False)
        del graph, buffers[:]
        try:
            await submission.wait_for(futures)
            self._held.update(
                (number, future) for (number, *_), future in zip(body["wanted"], futures, strict=True)
            )
        except Exception:
            for future in futures:
                future.release()
            raise
        finally:
            del self._submissions[request]

    async def fetch(self, _: int, body: Header, __: Parcel) -> tuple[Parcel]:
        return (await self.client.gather(self._held[body["held"]], asynchronous=True),)

    async def release(self, _: int, body: Header, __: Parcel) -> None:
        self._held.pop(body["held"]).release()

    async def stop(self, _: int, body: Header, __: Parcel) -> None:
        for submission in self._submissions.values():
            if submission.run == body["run"]:
                submission.fail(Refusal("cluster", "the run was stopped", ""))
        await self._call_crews("stop", body["run"])

    async def end(self, _: int, body: Header, __: Parcel) -> None:
        await self._call_crews("end", body["run"])

    async def close(self) -> None:
        steps = [self._cluster.close] if self._cluster else []
        if self.client and self.client.status == "running":
            steps = [lambda: self.client.unregister_worker_plugin(self._plugin), self.client.close, *steps]
        for step in steps:
            with suppress(Exception):
                await asyncio.wait_for(step(), 5)

    async def _call_crews(self, method: str, *arguments: Any) -> list[Any]:
        # A worker that has just died must not fail the run.
        replies = await self.client.run(call_crew, self._plugin, method, *arguments, on_error="ignore")
        return list(replies.values())

    def _hear(self, event: tuple[float, list[Any]]) -> None:
        request, *news = event[1]
        if request in self._submissions:
            self._submissions[request].hear(*news)
