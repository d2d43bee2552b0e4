/** What the typed client and the server agree on beyond plain JSON. */

/** A body of this type is a value as src/base/value.ts encodes it. */
export const VALUE_TYPE = 'application/vnd.lockstep.value';
export const KEY_HEADER = 'idempotency-key';
/** `first`, `majority` or `all` */
export const REPLIES_HEADER = 'lockstep-replies';
/** `stale` or `linearizable` */
export const READ_HEADER = 'lockstep-read';
/** `SESSION SEQUENCE FLOOR` */
export const SESSION_HEADER = 'lockstep-session';
/** The group's view: in a response as it is now, and in a request as its sender knows it. */
export const VIEW_HEADER = 'lockstep-view';
/** `NAME=VALUE&NAME=VALUE`, escaped as a URL's query is. */
export const METADATA_HEADER = 'lockstep-metadata';
/** The id of the data that the client expects. */
export const DATA_HEADER = 'lockstep-data';
/** A GET of it gives that id. */
export const PING_PATH = '/ping';
