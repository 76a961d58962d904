// `tilewise/dask`. Everything exported here is a promise to users.

export {
  type Cluster,
  connectDask,
  type ConnectOptions,
  type LocalClusterOptions,
  type TlsOptions,
} from "../dask/cluster.js";
