"""Runs snippets for the tests: one JSON request a line in, one JSON reply a line out."""

import base64
import json
import sys
import traceback
import warnings

import numpy as np
import reference
import tiledb


def decode(item):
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
