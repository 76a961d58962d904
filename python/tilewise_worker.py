"""The part of tilewise that runs on Dask's workers: it hands jobs to Node children, one for each busy thread.

The bridge sends this file's source to the scheduler and the workers, so it may import only Dask and the
standard library. Jobs and results are opaque here; src/dask/protocol.ts describes the messages.
"""

import asyncio
import json
import signal
import socket
import subprocess
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distributed import SchedulerPlugin, get_worker
from distributed.system import MEMORY_LIMIT

Buffer = bytes | bytearray
Parcel = list[Buffer]
Header = dict[str, Any]

MOST_DEATHS = 3
START_SECONDS = 60
REMEMBERED_RUNS = 64


def frame(header: Header, buffers: Sequence[Buffer] = ()) -> bytes:
    """What goes before a message's buffers."""
    text = json.dumps({**header, "sizes": [len(buffer) for buffer in buffers]}).encode()
    return len(text).to_bytes(4, "little") + text


def split(buffers: Sequence[Buffer], counts: Sequence[int]) -> list[Parcel]:
    rest = iter(buffers)
    return [[next(rest) for _ in range(count)] for count in counts]


class Refusal(Exception):
    """Its arguments are the kind, the message, the task's name, and for a task's own error that, sealed."""

    def __str__(self) -> str:
        return str(self.args[1])

    def __repr__(self) -> str:
        return f"Refusal({self.args[1]!r})"


@dataclass(frozen=True)
class Setup:
    version: str
    node: str
    package: str
    searches: bool
    directory: str
    flags: list[str]
    key: str = field(repr=False)


@dataclass(frozen=True, eq=False)
class Sent:
    """Keeps Dask from looking for keys in a parcel."""

    parcel: Parcel = field(repr=False)

    def open(self) -> Parcel:
        return self.parcel


@dataclass(frozen=True, eq=False)
class Job:
    name: str
    plugin: str
    run: str
    request: int
    index: int
    work: Buffer = field(repr=False)
    # By number. One that is too large to repeat in every job follows the inputs instead.
    operations: dict[int, Buffer | None] = field(repr=False)
    inputs: int


class Child:
    def __init__(self, command: list[str]) -> None:
        self.socket, theirs = socket.socketpair()
        with theirs:
            for end in (self.socket, theirs):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**22)
            descriptor = theirs.fileno()
            self.process = subprocess.Popen(
                [*command, str(descriptor)], pass_fds=[descriptor], stdin=subprocess.DEVNULL
            )
        self.known: dict[str, set[int]] = {}
        self.run: str | None = None

    def send(self, header: Header, buffers: Sequence[Buffer] = ()) -> None:
        for buffer in (frame(header, buffers), *buffers):
            self.socket.sendall(buffer)

    def receive(self) -> tuple[Header, Parcel]:
        header = json.loads(self._read(int.from_bytes(self._read(4), "little")))
        return header, [self._read(size) for size in header["sizes"]]

    def end(self) -> str:
        """Says how it ended."""
        self.socket.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(0.5)
        self.process.kill()
        code = self.process.wait()
        return (
            f"was killed by signal {signal.Signals(-code).name}" if code < 0 else f"exited with code {code}"
        )

    def _read(self, size: int) -> bytes:
        parts = []
        while size > 0:
            parts.append(self.socket.recv(size, socket.MSG_WAITALL))
            if not parts[-1]:
                raise ConnectionError("the Node child has gone")
            size -= len(parts[-1])
        return b"".join(parts)


def find_package(setup: Setup) -> Path:
    here = Path.cwd()
    nearby = [here, *(folder / "node_modules" / "tilewise" for folder in (here, *here.parents))]
    others = []
    for folder in [Path(setup.package), *(nearby if setup.searches else [])]:
        with suppress(OSError, ValueError, KeyError):
            manifest = json.loads((folder / "package.json").read_text())
            if manifest["name"] == "tilewise" and manifest["version"] == setup.version:
                return folder
            if manifest["name"] == "tilewise":
                others.append(
                    f"has tilewise {manifest['version']} at {folder}, but the client has {setup.version}"
                )
    raise LookupError(
        others[0] if others else f"has no tilewise at {setup.package}" + f" or from {here}" * setup.searches
    )


class Crew:
    """One connection's Node children on one worker."""

    def __init__(self, worker: Any, setup: Setup) -> None:
        self._setup = setup
        self._name = (
            str(worker.name) if str(worker.name) == worker.address else f"{worker.name} ({worker.address})"
        )
        self._threads: int = worker.state.nthreads
        self._share: int = (worker.memory_manager.memory_limit or MEMORY_LIMIT) // self._threads
        self._folder: str = worker.local_directory
        self._lock = threading.Lock()
        self._children: list[Child] = []
        self._stopped: dict[str, None] = {}
        self._ended: dict[str, None] = {}
        self._is_closed = False
        self._is_proven = False

    def status(self) -> Header:
        """Until a child has started here, it tries one."""
        fault = None
        if not self._is_proven:
            try:
                with self._borrow(""):
                    pass
            except LookupError as error:
                fault = str(error)
        return {"name": self._name, "threads": self._threads, "shareBytes": self._share, "fault": fault}

    def perform(self, job: Job, inputs: Sequence[Parcel]) -> tuple[str, Header, Parcel]:
        """Gives a name for the child that did it, and its reply."""
        large = iter(inputs[job.inputs :])
        operations = {
            number: next(large)[0] if own is None else own for number, own in job.operations.items()
        }
        cells = [buffer for parcel in inputs[: job.inputs] for buffer in parcel]
        for _ in range(MOST_DEATHS):
            try:
                with self._borrow(job.run) as child:
                    known = child.known.setdefault(job.run, set())
                    fresh = [number for number in operations if number not in known]
                    known.update(fresh)
                    header = {"action": "run", "run": job.run, "operations": fresh, "inputs": job.inputs}
                    try:
                        child.send(header, [job.work, *(operations[number] for number in fresh), *cells])
                        return (f"{self._name} {child.process.pid}", *child.receive())
                    except OSError:
                        ending = child.end()
            except LookupError as error:
                raise Refusal("cluster", f"worker {self._name} {error}", job.name) from None
        raise Refusal("death", ending, job.name)

    def stop(self, run: str) -> None:
        """Returns once no child works for the run."""
        with self._lock:
            remember(self._stopped, run)
            busy = [child for child in self._children if child.run == run]
            for child in busy:
                child.process.kill()
        for child in busy:
            child.process.wait()

    def end(self, run: str) -> None:
        with self._lock:
            remember(self._ended, run)
            for child in self._children:
                if child.run is None:
                    self._tidy(child)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            children, self._children = self._children, []
        for child in children:
            child.process.kill()
            child.process.wait()

    @contextmanager
    def _borrow(self, run: str) -> Iterator[Child]:
        with self._lock:
            self._check_wanted(run)
            self._children = [child for child in self._children if child.process.poll() is None]
            child = next((child for child in self._children if child.run is None), None)
            is_new = child is None
            if child is None:
                child = self._spawn()
                self._children.append(child)
            child.run = run
        try:
            if is_new:
                self._greet(child)
            yield child
        finally:
            with self._lock:
                child.run = None
                self._tidy(child)

    def _check_wanted(self, run: str) -> None:
        if self._is_closed or run in self._stopped:
            raise Refusal("cluster", "the run was stopped", "")

    def _tidy(self, child: Child) -> None:
        over = [run for run in child.known if run in self._ended]
        for run in over:
            del child.known[run]
        if over:
            with suppress(OSError):
                child.send({"action": "end", "runs": over})

    def _spawn(self) -> Child:
        script = find_package(self._setup) / "dist" / "dask-worker.js"
        heap = f"--max-old-space-size={max(64, self._share >> 20)}"
        try:
            return Child([self._setup.node, *self._setup.flags, heap, str(script)])
        except OSError as error:
            raise LookupError(f"cannot run Node as {self._setup.node!r}: {error.strerror}") from None

    def _greet(self, child: Child) -> None:
        details = {"key": self._setup.key, "shareBytes": self._share, "folder": self._folder}
        try:
            child.socket.settimeout(START_SECONDS)
            child.send({"action": "start", "directory": self._setup.directory, **details})
            failure = child.receive()[0].get("failure")
            child.socket.settimeout(None)
        except OSError:
            failure = f"it {child.end()}"
        if failure:
            child.end()
            raise LookupError(f"cannot start tilewise in Node: {failure}")
        self._is_proven = True


def remember(runs: dict[str, None], run: str) -> None:
    runs[run] = None
    if len(runs) > REMEMBERED_RUNS:
        del runs[next(iter(runs))]


def perform(job: Job, *inputs: Parcel) -> Parcel | list[Parcel]:
    """The function of every Dask task of ours. A job with one result gives just that."""
    worker = get_worker()
    plugin: Any = worker.plugins[job.plugin]
    child, header, buffers = plugin.crew.perform(job, inputs)
    if "failure" in header:
        raise Refusal("task", header["failure"], job.name, bytes(buffers[0]))
    worker.log_event(job.plugin, [job.request, job.index, child, json.dumps(header["figures"])])
    parcels = split(buffers, header["parcels"])
    return parcels[0] if len(parcels) == 1 else parcels


def forget(_: Any) -> Parcel:
    """Waiting for this, rather than for a job itself, moves none of its result."""
    return []


async def call_crew(plugin: str, method: str, *arguments: Any, dask_worker: Any) -> Any:
    """For `Client.run`. It keeps the worker's event loop free."""
    found = dask_worker.plugins.get(plugin)
    return found and await asyncio.to_thread(getattr(found.crew, method), *arguments)


class Janitor(SchedulerPlugin):
    """Takes our plugin off the workers when the bridge goes, even if it is killed."""

    def __init__(self, plugin: str, client: str) -> None:
        self.name = plugin
        self._client = client
        self._tidying: asyncio.Task[Any] | None = None

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            self._tidying = asyncio.create_task(self._tidy(scheduler))

    async def _tidy(self, scheduler: Any) -> None:
        with suppress(Exception):
            await scheduler.unregister_worker_plugin(None, self.name)
        scheduler.remove_plugin(self.name)
