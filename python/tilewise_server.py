"""Serves the requests that come on descriptor 3, until that closes."""

import asyncio
import json
import os
import socket
from typing import Any

from tilewise_client import Connection, refusal_of
from tilewise_worker import Header, Parcel, frame

WATCH_SECONDS = 0.1


class Bridge:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self._serving: set[asyncio.Task[None]] = set()

    async def receive(self) -> tuple[Header, Parcel]:
        length = int.from_bytes(await self._reader.readexactly(4), "little")
        header = json.loads(await self._reader.readexactly(length))
        return header, [await self._reader.readexactly(size) for size in header["sizes"]]

    async def serve(self) -> None:
        connection = Connection(
            lambda request, news: self._send({"request": request, "isNews": True, "body": news})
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

    async def _answer(self, connection: Connection, header: Header, buffers: Parcel) -> None:
        request = header.get("request")
        try:
            answer = await getattr(connection, header["action"])(request, header["body"], buffers)
            reply, parcel = ({}, answer[0]) if isinstance(answer, tuple) else ({"body": answer}, [])
        except Exception as error:
            if is_lost(connection):
                return
            kind, message, task, *parcel = refusal_of(error).args
            reply = {"refusal": {"kind": kind, "message": message, **({"task": task} if task else {})}}
        if request:
            self._send({"request": request, **reply}, parcel)

    async def _watch(self, connection: Connection) -> None:
        """Dask would try to connect again, but the results and our plugin went with the scheduler."""
        while not is_lost(connection):
            await asyncio.sleep(WATCH_SECONDS)
        self._send(
            {"refusal": {"kind": "cluster", "message": "the connection to the Dask scheduler was lost"}}
        )
        await self._writer.drain()
        os._exit(1)

    def _send(self, header: Header, buffers: Any = ()) -> None:
        for buffer in (frame(header, buffers), *buffers):
            self._writer.write(buffer)


def is_lost(connection: Connection) -> bool:
    return connection.client is not None and connection.client.status != "running"


async def main() -> None:
    channel = socket.socket(fileno=3)
    channel.set_inheritable(False)
    await Bridge(*await asyncio.open_connection(sock=channel, limit=2**22)).serve()
