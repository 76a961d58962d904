"""The process through which tilewise uses a Dask cluster. It imports little, to say what is missing."""

import asyncio
import json
import logging
import os
import sys
import warnings


def refuse(message: str) -> None:
    text = json.dumps({"refusal": {"kind": "setup", "message": message}, "sizes": []}).encode()
    os.write(3, len(text).to_bytes(4, "little") + text)


if __name__ == "__main__":
    # Failures reach the user as errors, so Dask's own reports of them would only be noise.
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    try:
        from tilewise_server import main
    except Exception as error:
        refuse(f"{sys.executable} cannot import Dask: {error}")
    else:
        asyncio.run(main())
    os._exit(0)
