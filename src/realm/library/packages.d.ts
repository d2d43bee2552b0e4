// These packages are ports of Node's own modules, and bring no types.

declare module 'events/events.js' {
  const EventEmitter: typeof import('node:events').EventEmitter;
  export default EventEmitter;
}

declare module 'path-browserify' {
  const path: import('node:path').PlatformPath;
  export default path;
}

declare module 'readable-stream/lib/stream.js' {
  const Stream: typeof import('node:stream') & { compose: unknown; isDisturbed: unknown; destroy: unknown };
  export default Stream;
}

declare module 'string_decoder/lib/string_decoder.js' {
  export const StringDecoder: typeof import('node:string_decoder').StringDecoder;
}
