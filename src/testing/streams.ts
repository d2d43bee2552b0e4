/** What a workload gets in order to follow event streams. */
export type StreamTools = object;
