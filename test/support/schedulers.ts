export const schedulers = ["threads", "processes", "sync"] as const;
export const parallelSchedulers = ["threads", "processes"] as const;
