import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { badOption } from '../base/bad-option.js';
import { CallError, type Outcome } from '../base/errors.js';
import { faultInKey, REPLIES } from '../base/identity.js';
import { encodeArguments } from '../base/remote.js';
import { FIRST_RETRY_MS, isPassingFailure, nextRetryMs } from '../base/retrying.js';
import { choices } from '../base/suggest.js';
import { counted, quote } from '../base/text.js';
import { fileArgument, textArgument, wordArgument } from './arguments.js';
import { type Command, note, parseFlags, say, SIGNALS } from './command.js';
import { exchange, type Peer, type Request } from './exchange.js';
import { pathOf, peerOf, REMOTE_FLAGS, secondsOf, URL_HELP } from './remote.js';

const DEFAULT_SECONDS = 30;
const EXIT_CODES: Record<Outcome, number> = { failed: 1, unknown: 3, 'not-executed': 4 };
/** No word of a command line can hold it. Before a negative number, it keeps that from passing for a flag. */
const MASK = '\0';

const help = `lockstep call GROUP METHOD [ARG...] [options]

Calls a method of a running group, and prints its result as JSON. An ARG is JSON (500, -5, true,
'{"a":1}'), a BigInt (500n), or else a string. The call has an idempotency key, and is retried
under it while the node restarts or is overloaded, so it runs at most once.

  --text TEXT        in the place of an ARG: a string, whatever it looks like
  --file FILE        in the place of an ARG: the JSON in FILE; - is standard input
  --args FILE        in the place of several: the items of the JSON array in FILE, or -
  --key KEY          the idempotency key (a new one); to retry a call, give the same
  --replies WHICH    wait for the reply of the first member (the default), a majority, or all
  --stale            let a read be answered from a state that is behind
  --timeout SECONDS  how long to keep trying (${DEFAULT_SECONDS}); if given, also for a node that is not up yet
${URL_HELP}
  --token-file FILE  a caller's token (or LOCKSTEP_TOKEN, or LOCKSTEP_ADMIN_TOKEN)
  --json             print the outcome, the key, and the result or failure, as one line of JSON

Exits with 0 if the method returned, 1 if it threw, 2 if the command is wrong, 3 if the outcome is
unknown, and 4 if it was not executed.

Example:
  lockstep call bank deposit ann 500
  lockstep call bank deposit --text 4711 500 --key invoice-17
  echo '["ann", "bob", 20]' | lockstep call bank transfer --args -`;

const FLAGS = {
  text: { type: 'string', multiple: true },
  file: { type: 'string', multiple: true },
  args: { type: 'string', multiple: true },
  key: { type: 'string' },
  replies: { type: 'string' },
  stale: { type: 'boolean' },
  ...REMOTE_FLAGS,
} as const;

type Parsed = ReturnType<typeof parseFlags<typeof FLAGS>>;

const unmasked = (word: string): string => word.replace(MASK, '');

/** In the order of the command line. */
async function argumentsOf({ tokens }: Parsed): Promise<unknown[]> {
  const parts: unknown[][] = [];
  let [names, hasReadInput] = [0, false];
  for (const token of tokens) {
    if (token.kind === 'option-terminator' || token.value === undefined) continue;
    const word = unmasked(token.value);
    if (token.kind === 'positional') {
      if (++names > 2) parts.push([wordArgument(word)]);
    } else if (token.name === 'text') parts.push([textArgument(word)]);
    else if (token.name === 'file' || token.name === 'args') {
      if (word === '-' && hasReadInput) throw badOption('Standard input can be read only once.');
      hasReadInput ||= word === '-';
      const value = await fileArgument(word);
      if (token.name === 'args' && !Array.isArray(value))
        throw badOption('--args takes a JSON array, such as ["ann", 500]. For one argument, use --file.');
      parts.push(token.name === 'args' ? (value as unknown[]) : [value]);
    }
  }
  return parts.flat();
}

function headersOf(key: string, { replies, stale }: Parsed['values']): Record<string, string> {
  const fault = faultInKey(key);
  if (fault !== undefined) throw badOption(`--key can't be ${quote(key)}. ${fault}`);
  if (replies !== undefined && !REPLIES.some((each) => each === replies))
    throw badOption(`--replies can't be ${quote(replies)}. ${choices(replies, REPLIES)}`);
  return {
    'content-type': 'application/vnd.lockstep.value',
    'idempotency-key': `"${key}"`,
    ...(replies !== undefined && { 'lockstep-replies': replies }),
    ...(stale && { 'lockstep-read': 'stale' }),
  };
}

interface Patience {
  /** Whether to wait for a node that has not answered yet. */
  readonly awaitsNode: boolean;
  /** Under a key that was given, this may be the retry of a call that ran. */
  readonly isKeyOld: boolean;
  readonly onRetry: (error: CallError) => void;
}

/** Sends it until it is answered or its signal ends that. A rejection's outcome speaks of all the attempts. */
async function persist(
  peer: Peer,
  request: Request,
  { awaitsNode, isKeyOld, onRetry }: Patience,
): Promise<unknown> {
  const { signal, seconds } = request;
  let [isNode, mayHaveRun] = [false, false];
  let last: CallError | undefined;
  for (let retryMs = FIRST_RETRY_MS; !signal.aborted; retryMs = nextRetryMs(retryMs)) {
    try {
      // A wrong address or scheme then fails at once, and leaves no doubt about the call.
      if (!isNode)
        await exchange({ ...peer, token: undefined }, { method: 'GET', path: 'ping', signal, seconds });
      isNode = true;
      return await exchange(peer, request);
    } catch (error) {
      if (!(error instanceof CallError) || error.outcome === 'failed') throw error;
      const isPassing = isPassingFailure(error);
      mayHaveRun ||= error.outcome === 'unknown';
      if (signal.aborted as boolean) break;
      if (!isPassing || !(isNode || awaitsNode)) {
        const outcome = mayHaveRun || (isPassing && isKeyOld) ? 'unknown' : 'not-executed';
        throw new CallError(error.code, error.message, { outcome });
      }
      if (last === undefined) onRetry(error);
      last = error;
      await sleep(retryMs);
    }
  }
  const isLate = signal.reason === 'timeout';
  const ending = isLate
    ? `No reply came from ${peer.base} within ${counted(seconds, 'second')}.`
    : `Stopped by ${String(signal.reason)}.`;
  throw new CallError(
    isLate ? 'timeout' : 'aborted',
    last ? `${ending} The last attempt: ${last.message}` : ending,
    {
      outcome: mayHaveRun || isKeyOld ? 'unknown' : 'not-executed',
    },
  );
}

function explained({ code, outcome, message, cause }: CallError, call: string, key: string): string {
  if (outcome === 'failed') {
    const { name, stack } = Object(cause) as Record<string, unknown>;
    const frames = typeof stack === 'string' ? stack.split('\n').filter((line) => /^\s+at /.test(line)) : [];
    return [`${call} failed: ${typeof name === 'string' ? `${name}: ` : ''}${message}`, ...frames].join('\n');
  }
  const advice =
    code === 'forbidden' && /token/.test(message)
      ? ' This command takes --token-file or LOCKSTEP_TOKEN.'
      : '';
  if (outcome === 'not-executed') return `${call} was not executed. ${message}${advice}`;
  const isFinal = code === 'stalled' || code === 'reply-expired' || code === 'too-large';
  const flag = /^\w[\w.-]*$/.test(key) ? `--key ${key}` : 'the same --key';
  const retry = isFinal
    ? ''
    : `\nTo have it run exactly once, and get its reply, repeat the command with ${flag}`;
  return `${call} may or may not have taken effect. ${message}${advice}${retry}`;
}

async function run(args: string[]): Promise<number> {
  const parsed = parseFlags(
    args.map((word) => (/^-[\d.]/.test(word) ? MASK + word : word)),
    FLAGS,
  );
  const values = { ...parsed.values };
  for (const name of ['key', 'replies', 'url', 'token-file', 'ca', 'timeout'] as const)
    values[name] &&= unmasked(values[name]);
  const [group, method] = parsed.positionals.map(unmasked);
  if (!group || !method) throw badOption('The command is: lockstep call GROUP METHOD [ARG...] [options]');
  const key = values.key ?? randomUUID();
  const headers = headersOf(key, values);
  const seconds = secondsOf(values) ?? DEFAULT_SECONDS;
  const peer = peerOf(values, 'LOCKSTEP_TOKEN', 'LOCKSTEP_ADMIN_TOKEN');
  const given = await argumentsOf(parsed);

  const print = (value: unknown, indent = 0): void => say(JSON.stringify(value, null, indent));
  const stop = new AbortController();
  const abort = (reason: string): void => stop.abort(reason);
  const timer = setTimeout(abort, 1000 * seconds, 'timeout');
  for (const name of SIGNALS) process.on(name, abort);
  try {
    const request = { method: 'POST', path: pathOf('call', group, method), body: encodeArguments(given) };
    const result = await persist(
      peer,
      { ...request, headers, seconds, signal: stop.signal },
      {
        awaitsNode: values.timeout !== undefined,
        isKeyOld: values.key !== undefined,
        onRetry: ({ message }) => note(`${message} Trying again, under the key ${key}.`),
      },
    );
    if (values.json) print({ outcome: 'ok', key, result });
    else print(result, process.stdout.isTTY ? 2 : 0);
    return 0;
  } catch (error) {
    if (!(error instanceof CallError)) throw error;
    const { outcome, code, message: detail, cause } = error;
    if (values.json) print({ outcome, key, code, detail, error: cause });
    else note(explained(error, `${group}.${method}()`, key));
    if (
      outcome === 'failed' &&
      parsed.positionals.length === 3 &&
      given.length === 1 &&
      Array.isArray(given[0])
    )
      note('The array was passed as one argument. For several, give each as a word of its own.');
    return EXIT_CODES[outcome];
  } finally {
    clearTimeout(timer);
    for (const name of SIGNALS) process.off(name, abort);
  }
}

export const callCommand: Command = { help, run };
