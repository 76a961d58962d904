"""Runs a notebook's cells in the kernel that a command starts, and prints each one's outputs as JSON.

Usage: notebook.py NOTEBOOK COMMAND..., where {connection_file} stands for the kernel's connection file.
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

    def note(message: dict[str, Any]) -> None:
        if message["msg_type"] in SHOWN:
            outputs.append({"type": message["msg_type"], **message["content"]})

    try:
        client.start_channels()
        client.wait_for_ready(timeout=60)
        for cell in json.loads(notebook.read_text())["cells"]:
            if cell["cell_type"] == "code":
                reply = client.execute_interactive("".join(cell["source"]), timeout=90, output_hook=note)
                if reply["content"]["status"] != "ok":
                    raise SystemExit(f"a cell failed: {cell['source']}\n{outputs[-1:]}"[-3000:])
        return outputs
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


if __name__ == "__main__":
    print(json.dumps(run(Path(sys.argv[1]), sys.argv[2:])))
