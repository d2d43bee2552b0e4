// The package takes AbortController and Blob from the global object.
import '../web/abort.js';
import '../web/blob.js';
import Stream from 'readable-stream/lib/stream.js';

export const {
  addAbortSignal,
  compose,
  destroy,
  Duplex,
  finished,
  isDisturbed,
  isErrored,
  isReadable,
  PassThrough,
  pipeline,
  promises,
  Readable,
  Transform,
  Writable,
} = Stream;
export { Stream };
export default Stream;
