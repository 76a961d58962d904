// The script that the Node children of Dask's workers run. Its argument is the file descriptor of their socket.
import { serveWorker } from "./dask/child.js";
import { installation } from "./handlers.js";
import { install } from "./scheduler/installation.js";

install(installation);
await serveWorker(Number(process.argv[2]));
