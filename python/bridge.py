"""The process through which tilewise uses a Dask cluster.

This script imports only the standard library, so that it can report a missing Dask.
"""

import asyncio
import json
import logging
import os
import sys
import warnings


def report_setup_failure(message: str) -> None:
    """Sends a failure on the socket, which is descriptor 3, without the modules that need Dask."""
    text = json.dumps({"failure": {"kind": "setup", "message": message}, "sizes": []}).encode()
    os.write(3, len(text).to_bytes(4, "little") + text)


if __name__ == "__main__":
    # Failures reach the user as errors, so Dask's own reports of them would only be noise.
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    try:
        from tilewise_server import main
    except Exception as error:
        report_setup_failure(f"{sys.executable} cannot import Dask: {error}")
    else:
        asyncio.run(main())
    os._exit(0)
