"""The bridge's socket: it serves the requests that come on descriptor 3, until that closes."""

import asyncio
import json
import os
import socket
from typing import Any

from tilewise_client import BufferReply, Connection, to_bridge_error
from tilewise_worker import SOCKET_BUFFER_BYTES, Buffers, Header, frame_header

# How often to check the connection to Dask's scheduler.
WATCH_SECONDS = 0.1


class Bridge:
    """Reads requests, serves each in an asyncio task of its own, and writes the replies."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._serving: set[asyncio.Task[None]] = set()

    async def receive(self) -> tuple[Header, Buffers]:
        length = int.from_bytes(await self._reader.readexactly(4), "little")
        header = json.loads(await self._reader.readexactly(length))
        return header, [await self._reader.readexactly(size) for size in header["sizes"]]

    async def serve(self) -> None:
        connection = Connection(
            lambda request, progress: self._send({"request": request, "isProgress": True, "body": progress})
        )
        watching = asyncio.create_task(self._watch(connection))
        try:
            while True:
                task = asyncio.create_task(self._answer(connection, *await self.receive()))
                self._serving.add(task)
                task.add_done_callback(self._serving.discard)
        except (asyncio.IncompleteReadError, ConnectionError):
            watching.cancel()
            await connection.close()

    async def _answer(self, connection: Connection, header: Header, buffers: Buffers) -> None:
        request = header.get("request")
        reply: Header
        try:
            answer = await getattr(connection, header["action"])(request, header["body"], buffers)
            if isinstance(answer, BufferReply):
                reply, reply_buffers = {}, answer.buffers
            else:
                reply, reply_buffers = {"body": answer}, []
        except Exception as error:
            if is_lost(connection):
                return
            kind, message, task, *reply_buffers = to_bridge_error(error).args
            reply = {"failure": {"kind": kind, "message": message, **({"task": task} if task else {})}}
        if request:
            self._send({"request": request, **reply}, reply_buffers)

    async def _watch(self, connection: Connection) -> None:
        """Exits if the scheduler is lost. Dask would reconnect, but our results and plugin are gone."""
        while not is_lost(connection):
            await asyncio.sleep(WATCH_SECONDS)
        self._send(
            {"failure": {"kind": "cluster", "message": "the connection to the Dask scheduler was lost"}}
        )
        await self._writer.drain()
        os._exit(1)

    def _send(self, header: Header, buffers: Any = ()) -> None:
        for buffer in (frame_header(header, buffers), *buffers):
            self._writer.write(buffer)


def is_lost(connection: Connection) -> bool:
    return connection.client is not None and connection.client.status != "running"


async def main() -> None:
    connection_socket = socket.socket(fileno=3)
    connection_socket.set_inheritable(False)
    await Bridge(*await asyncio.open_connection(sock=connection_socket, limit=SOCKET_BUFFER_BYTES)).serve()
