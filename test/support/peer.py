"""Runs snippets for the tests: one JSON request a line in, one JSON reply a line out."""

import base64
import json
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import numpy as np
import reference
import tiledb

# Larger arrays cross in files, which their reader removes. Base64 in JSON is ten times slower.
INLINE_BYTES = 2**18


def decode(item):
    if "$file" in item:
        cells = np.fromfile(item["$file"], dtype=item["dtype"])
        Path(item["$file"]).unlink()
        return cells.reshape(item["shape"])
    if "$array" in item:
        cells = np.frombuffer(base64.b64decode(item["$array"]), dtype=item["dtype"])
        return cells.reshape(item["shape"]).copy()
    if "$int" in item:
        return int(item["$int"])
    if "$float" in item:
        return float(item["$float"])
    return item


def encode(value):
    if isinstance(value, np.ndarray | np.generic):
        value = np.asarray(value)
        if value.nbytes > INLINE_BYTES:
            with tempfile.NamedTemporaryFile(prefix="tilewise-test-", delete=False) as file:
                file.write(value.tobytes())
            return {"$file": file.name, "dtype": str(value.dtype), "shape": value.shape}
        cells = base64.b64encode(value.tobytes()).decode()
        return {"$array": cells, "dtype": str(value.dtype), "shape": value.shape}
    if isinstance(value, dict):
        return {name: encode(item) for name, item in value.items()}
    return [encode(item) for item in value] if isinstance(value, list | tuple) else value


def serve():
    warnings.simplefilter("ignore")
    scope = {"np": np, "tiledb": tiledb, "reference": reference}
    for line in sys.stdin:
        request = json.loads(line, object_hook=decode)
        scope.update(request["values"], result=None)
        try:
            exec(request["code"], scope)
            reply = json.dumps({"result": encode(scope["result"])}, default=str, allow_nan=False)
        except Exception:
            reply = json.dumps({"error": traceback.format_exc()})
        print(reply, flush=True)


serve()
