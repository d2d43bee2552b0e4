// These decide what a service sees and what it replies, so they are part of the log format.

/** Characters in the encoded arguments of one call. */
export const MAX_ARGUMENTS_LENGTH = 1024 * 1024;
/** Arguments in one call. Each takes room on the stack. */
export const MAX_ARGUMENTS = 256;
/** Characters in the encoded data of one event. */
export const MAX_EVENT_LENGTH = 1024 * 1024;
/** Characters in one encoded result or thrown value. */
export const MAX_RESULT_LENGTH = 8 * 1024 * 1024;
/** Of the group and of the method, in a call that a group makes. */
export const MAX_CALLED_NAME_LENGTH = 255;
/** Timers that a service has pending, durable ones included. */
export const MAX_TIMERS = 1_000_000;

export const MAX_SIMULATED_NODES = 9;
