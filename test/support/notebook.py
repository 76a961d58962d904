"""Runs a notebook's cells in the kernel that a command starts, and prints each one's outputs as JSON.

Usage: notebook.py NOTEBOOK COMMAND..., where {connection_file} stands for the kernel's connection file.
The last cell must display HTML.
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import KernelManager

SHOWN = {"stream", "display_data", "update_display_data", "execute_result", "error"}


def run(notebook: Path, command: list[str]) -> list[dict[str, Any]]:
    manager = KernelManager(ip="127.0.0.1")
    manager._kernel_spec = KernelSpec(argv=command)
    manager.start_kernel(stdout=subprocess.DEVNULL)
    client = manager.client()
    outputs: list[dict[str, Any]] = []
    displayed: set[str] = set()

    def hear(seconds: float) -> dict[str, Any]:
        message = client.get_iopub_msg(timeout=seconds)
        if message["msg_type"] in SHOWN:
            outputs.append({"type": message["msg_type"], **message["content"]})
        if "text/html" in message["content"].get("data", {}):
            displayed.add(message["parent_header"].get("msg_id"))
        return message

    def execute(source: str) -> str:
        request = client.execute(source)
        while True:
            message = hear(90)
            is_ours = message["parent_header"].get("msg_id") == request
            if is_ours and message["content"].get("execution_state") == "idle":
                break
        while (reply := client.get_shell_msg(timeout=90))["parent_header"]["msg_id"] != request:
            pass
        if reply["content"]["status"] != "ok":
            raise SystemExit(f"a cell failed: {source}\n{outputs[-1:]}"[-3000:])
        return request

    try:
        client.start_channels()
        client.wait_for_ready(timeout=60)
        for cell in json.loads(notebook.read_text())["cells"]:
            if cell["cell_type"] == "code":
                last = execute("".join(cell["source"]))
        # Deno's kernel may turn idle before it has sent a cell's value, which front ends still show.
        while last not in displayed:
            hear(90)
        return outputs
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


if __name__ == "__main__":
    print(json.dumps(run(Path(sys.argv[1]), sys.argv[2:])))
