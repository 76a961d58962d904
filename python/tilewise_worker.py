"""The part of tilewise that runs on Dask's workers: it hands tasks to Node children.

A worker has one child for each busy thread. The bridge sends this file's source to the scheduler and the
workers, so it may import only Dask and the standard library. Payloads and results are encrypted buffers that
only Node can read; src/dask/protocol.ts describes the messages.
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
Buffers = list[Buffer]
Header = dict[str, Any]

# A task fails once this many children have died running it. src/scheduler/shared/processes.ts has the same.
MOST_DEATHS = 3
# How long a new child may take to answer its first message.
START_SECONDS = 60
# How long a child has to exit after its socket is closed, before it is killed.
EXIT_SECONDS = 0.5
# How many stopped or ended runs are remembered, since a run's tasks may still arrive after its end.
REMEMBERED_RUNS = 64
# A socket's buffer is large enough for a typical block, which then passes without waiting for the reader.
SOCKET_BUFFER_BYTES = 2**22
# The least limit on a child's JavaScript heap, however small its share of the worker's memory.
LEAST_HEAP_MEGABYTES = 64


def frame_header(header: Header, buffers: Sequence[Buffer] = ()) -> bytes:
    """The start of a message: four bytes of length, and a JSON header that lists the buffers' sizes."""
    text = json.dumps({**header, "sizes": [len(buffer) for buffer in buffers]}).encode()
    return len(text).to_bytes(4, "little") + text


def split(buffers: Sequence[Buffer], counts: Sequence[int]) -> list[Buffers]:
    """Divides buffers into consecutive lists of the given lengths."""
    rest = iter(buffers)
    return [[next(rest) for _ in range(count)] for count in counts]


class BridgeError(Exception):
    """A failure to report to Node: its kind, its message, the task's name, and any encrypted error."""

    def __str__(self) -> str:
        return str(self.args[1])

    def __repr__(self) -> str:
        return f"BridgeError({self.args[1]!r})"


@dataclass(frozen=True)
class Setup:
    """How to start Node children, as connectDask describes it."""

    version: str
    node: str
    package: str
    # Whether to look for tilewise from the working folder too, if it is not at `package`.
    search: bool
    directory: str
    flags: list[str]
    key: str = field(repr=False)


@dataclass(frozen=True, eq=False)
class Opaque:
    """Wraps buffers in a graph, so that Dask does not search them for keys."""

    buffers: Buffers = field(repr=False)

    def unwrap(self) -> Buffers:
        return self.buffers


@dataclass(frozen=True, eq=False)
class DaskTask:
    """The first argument of `perform`: all that a worker needs for one task, apart from its inputs."""

    name: str
    plugin: str
    run: str
    request: int
    index: int
    payload: Buffer = field(repr=False)
    # The operations by number. One that is too large to repeat in every task is None, and follows the inputs.
    operations: dict[int, Buffer | None] = field(repr=False)
    input_count: int


class Child:
    """A Node process, and the socket to it."""

    def __init__(self, command: list[str]) -> None:
        self.socket, theirs = socket.socketpair()
        with theirs:
            for end in (self.socket, theirs):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SOCKET_BUFFER_BYTES)
            descriptor = theirs.fileno()
            self.process = subprocess.Popen(
                [*command, str(descriptor)], pass_fds=[descriptor], stdin=subprocess.DEVNULL
            )
        # For each run, the numbers of the operations that the child has been sent.
        self.known_operations: dict[str, set[int]] = {}
        # The run that the child is working for, or None while it is idle.
        self.run: str | None = None

    def send(self, header: Header, buffers: Sequence[Buffer] = ()) -> None:
        for buffer in (frame_header(header, buffers), *buffers):
            self.socket.sendall(buffer)

    def receive(self) -> tuple[Header, Buffers]:
        header = json.loads(self._read(int.from_bytes(self._read(4), "little")))
        return header, [self._read(size) for size in header["sizes"]]

    def end(self) -> str:
        """Ends the process, and says how it ended."""
        self.socket.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(EXIT_SECONDS)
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
    """Finds the client's version of tilewise on this machine, or raises a LookupError that says why not."""
    here = Path.cwd()
    nearby = [here, *(folder / "node_modules" / "tilewise" for folder in (here, *here.parents))]
    others = []
    for folder in [Path(setup.package), *(nearby if setup.search else [])]:
        with suppress(OSError, ValueError, KeyError):
            manifest = json.loads((folder / "package.json").read_text())
            if manifest["name"] == "tilewise" and manifest["version"] == setup.version:
                return folder
            if manifest["name"] == "tilewise":
                others.append(
                    f"has tilewise {manifest['version']} at {folder}, but the client has {setup.version}"
                )
    if others:
        raise LookupError(others[0])
    searched = f" or from {here}" if setup.search else ""
    raise LookupError(f"has no tilewise at {setup.package}{searched}")


class ChildPool:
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
        # These two dicts serve as ordered sets of runs.
        self._stopped: dict[str, None] = {}
        self._ended: dict[str, None] = {}
        self._is_closed = False
        self._has_started_child = False

    def status(self) -> Header:
        """Describes this worker. Unless a child has already started here, it starts one to find any fault."""
        fault = None
        if not self._has_started_child:
            try:
                with self._borrow(""):
                    pass
            except LookupError as error:
                fault = str(error)
        return {"name": self._name, "threads": self._threads, "shareBytes": self._share, "fault": fault}

    def perform(self, task: DaskTask, inputs: Sequence[Buffers]) -> tuple[str, Header, Buffers]:
        """Runs a task in a child, or in another if that dies. Gives the child's name and its reply."""
        large = iter(inputs[task.input_count :])
        operations = {
            number: next(large)[0] if own is None else own for number, own in task.operations.items()
        }
        input_buffers = [buffer for buffers in inputs[: task.input_count] for buffer in buffers]
        for _ in range(MOST_DEATHS):
            try:
                with self._borrow(task.run) as child:
                    known_operations = child.known_operations.setdefault(task.run, set())
                    unseen = [number for number in operations if number not in known_operations]
                    known_operations.update(unseen)
                    header = {
                        "action": "run",
                        "run": task.run,
                        "operations": unseen,
                        "inputCount": task.input_count,
                    }
                    try:
                        child.send(
                            header, [task.payload, *(operations[number] for number in unseen), *input_buffers]
                        )
                        return (f"{self._name} {child.process.pid}", *child.receive())
                    except OSError:
                        how_it_ended = child.end()
            except LookupError as error:
                raise BridgeError("cluster", f"worker {self._name} {error}", task.name) from None
        raise BridgeError("death", how_it_ended, task.name)

    def stop(self, run: str) -> None:
        """Kills the children that are working for a run, and waits until they have gone."""
        with self._lock:
            remember(self._stopped, run)
            busy = [child for child in self._children if child.run == run]
            for child in busy:
                child.process.kill()
        for child in busy:
            child.process.wait()

    def end(self, run: str) -> None:
        """Has the children free their state for a run: idle ones now, and busy ones after their tasks."""
        with self._lock:
            remember(self._ended, run)
            for child in self._children:
                if child.run is None:
                    self._end_finished_runs(child)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            children, self._children = self._children, []
        for child in children:
            child.process.kill()
            child.process.wait()

    @contextmanager
    def _borrow(self, run: str) -> Iterator[Child]:
        """Lends an idle child to a run, and starts a new child if none is idle."""
        with self._lock:
            self._check_not_stopped(run)
            self._children = [child for child in self._children if child.process.poll() is None]
            child = next((child for child in self._children if child.run is None), None)
            is_new = child is None
            if child is None:
                child = self._spawn()
                self._children.append(child)
            child.run = run
        try:
            if is_new:
                self._start(child)
            yield child
        finally:
            with self._lock:
                child.run = None
                self._end_finished_runs(child)

    def _check_not_stopped(self, run: str) -> None:
        if self._is_closed or run in self._stopped:
            raise BridgeError("cluster", "the run was stopped", "")

    def _end_finished_runs(self, child: Child) -> None:
        finished = [run for run in child.known_operations if run in self._ended]
        for run in finished:
            del child.known_operations[run]
        if finished:
            with suppress(OSError):
                child.send({"action": "end", "runs": finished})

    def _spawn(self) -> Child:
        script = find_package(self._setup) / "dist" / "dask-worker.js"
        heap = f"--max-old-space-size={max(LEAST_HEAP_MEGABYTES, self._share >> 20)}"
        try:
            return Child([self._setup.node, *self._setup.flags, heap, str(script)])
        except OSError as error:
            raise LookupError(f"cannot run Node as {self._setup.node!r}: {error.strerror}") from None

    def _start(self, child: Child) -> None:
        """Sends a new child its settings, and raises a LookupError if it cannot start."""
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
        self._has_started_child = True


def remember(runs: dict[str, None], run: str) -> None:
    """Adds a run to an ordered set, and drops the oldest if the set is full."""
    runs[run] = None
    if len(runs) > REMEMBERED_RUNS:
        del runs[next(iter(runs))]


def perform(task: DaskTask, *inputs: Buffers) -> Buffers | list[Buffers]:
    """The function of every Dask task of ours. It gives a list of results, unless there is only one."""
    worker = get_worker()
    plugin: Any = worker.plugins[task.plugin]
    child, header, buffers = plugin.pool.perform(task, inputs)
    if "failure" in header:
        raise BridgeError("task", header["failure"], task.name, bytes(buffers[0]))
    worker.log_event(task.plugin, [task.request, task.index, child, json.dumps(header["metrics"])])
    results = split(buffers, header["bufferCounts"])
    return results[0] if len(results) == 1 else results


def discard_result(_: Any) -> Buffers:
    """A task that only waits for another. Depending on it, not on the other, moves none of that result."""
    return []


async def call_pool(plugin: str, method: str, *arguments: Any, dask_worker: Any) -> Any:
    """Calls a method of a worker's ChildPool for `Client.run`, off the worker's event loop."""
    found = dask_worker.plugins.get(plugin)
    return found and await asyncio.to_thread(getattr(found.pool, method), *arguments)


class CleanupPlugin(SchedulerPlugin):
    """Takes our plugin off the workers when the bridge goes, even if it is killed."""

    def __init__(self, plugin: str, client: str) -> None:
        self.name = plugin
        self._client = client
        self._cleanup: asyncio.Task[Any] | None = None

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            self._cleanup = asyncio.create_task(self._remove_plugins(scheduler))

    async def _remove_plugins(self, scheduler: Any) -> None:
        with suppress(Exception):
            await scheduler.unregister_worker_plugin(None, self.name)
        scheduler.remove_plugin(self.name)
