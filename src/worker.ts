// The script that worker threads and worker processes run.
import { installation } from "./handlers.js";
import { install } from "./scheduler/installation.js";
import { serve } from "./scheduler/local/worker-side.js";

install(installation);
serve();
