// The entry point `tilewise/dask`. Everything exported here is public API.

export {
  type Cluster,
  connectDask,
  type ConnectOptions,
  type LocalClusterOptions,
  type TlsOptions,
} from "../dask/cluster.js";
