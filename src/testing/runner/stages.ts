/** What a thread of the pool is at. It tells the pool through shared memory, since it may never yield. */
export const STAGES = { loading: 0, running: 1, shrinking: 2 } as const;
