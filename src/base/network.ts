import type { Cancel } from './environment.js';
import type { CallErrorCode } from './errors.js';

export interface HttpHead {
  readonly method: string;
  /** The path and query, as sent. */
  readonly url: string;
  /** By lower-case name. Repeats are joined with commas. */
  readonly headers: Readonly<Record<string, string | undefined>>;
  /** It came over TLS. */
  readonly isSecure?: boolean;
}

export interface HttpRequest extends HttpHead {
  /** Undefined if it was over the limit. */
  readonly body: Uint8Array | undefined;
}

export interface HttpResponse {
  readonly status: number;
  readonly headers: Readonly<Record<string, string>>;
  /** Each is a Set-Cookie header. They can't be joined into one. */
  readonly cookies?: readonly string[];
  /** Undefined if the response can have none. Then no Content-Length is added. */
  readonly body: string | Uint8Array | undefined;
  /** Writes the body in its place, piece by piece. What it returns is called once, when the response is over. */
  readonly stream?: (sink: Sink) => Cancel;
}

export type TextResponse = HttpResponse & { readonly body: string };

export interface Sink {
  /** `taken` is called later, once the connection has taken the text; never if it ends first. */
  write(text: string, taken: () => void): void;
  end(text: string): void;
  /** Drops the connection. */
  abort(): void;
}

/** What it returns is called if the client goes away before the response. */
export type HttpHandler = (
  request: HttpRequest,
  respond: (response: HttpResponse) => void,
) => Cancel | undefined;

export interface Listener {
  readonly url: string;
  /** Lets the responses that were given get out, and ends every connection. */
  close(): Promise<void>;
}

/** Why the network gives a request to no handler. */
export interface HttpRefusal {
  readonly status: number;
  readonly code: CallErrorCode;
  readonly message: string;
}

export interface HttpService {
  readonly handler: HttpHandler;
  /** How many bytes of a body are kept. At 0 the request is handled at once, without waiting for its body. */
  readonly maxBodyBytes: (head: HttpHead) => number;
  /** There is no head if it could not be read. */
  readonly explain: (refusal: HttpRefusal, head?: HttpHead) => TextResponse;
}

/** The way in. */
export interface Network {
  /** Port 0 takes any that is free. The default host is loopback. */
  listen(port: number, service: HttpService, host?: string): Promise<Listener>;
}

export type Exchange =
  | { readonly status: number; readonly body: string }
  /** `mayHaveArrived` is false only if no connection was made. */
  | { readonly failure: string; readonly mayHaveArrived: boolean };

/** The way out: makes one HTTP request. */
export type Dial = (
  request: {
    readonly method: string;
    readonly url: string;
    readonly headers: Record<string, string>;
    readonly body: string;
  },
  done: (exchange: Exchange) => void,
) => Cancel;
