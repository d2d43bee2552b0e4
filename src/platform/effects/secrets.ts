/** Keeps what an effect reads from its environment out of what it hands to the log. */
import { syncBuiltinESMExports } from 'node:module';

const SECRET_NAME =
  /SECRET|PASSW(?:OR)?D|PASSPHRASE|TOKEN|CREDENTIAL|PRIVATE|APIKEY|(?:^|_)(?:KEYS?|PASS|AUTH|DSN|SALT|COOKIE)(?:_|$)|_PWD$/i;
/** `TOKEN_URL` and `KEY_FILE` say where a secret is. */
const ABOUT_A_SECRET =
  /PUBLI(?:C|SHABLE)|_(?:UR[LI]|ENDPOINT|HOST|DOMAIN|FILE|PATH|DIR|SOCK|ID|NAME|PREFIX|HEADER|TYPE|TTL|ISSUER|AUDIENCE)$/i;
/** Node and packages read these for themselves, and they turn up in every stack. */
const OF_THE_HOST =
  /^(?:_|PATH|HOME|(?:OLD)?PWD|INIT_CWD|TE?MP(?:DIR)?|USER|LOGNAME|SHELL|TERM|LANG|TZ|NODE(?:_ENV|_PATH)?|(?:LC|XDG|npm)_.*)$/;
const URL_PASSWORD = /:\/\/[^/\s:@]*:([^/\s]+)@/g;
/** A shorter value would match by chance. */
const MIN_LENGTH = { secretInError: 4, otherInError: 6, inResult: 8 };
/** A password such as `postgres` turns up in honest results. */
const PLAIN_WORD = /^[a-z]{1,12}$/;
const MIN_BASE64_LENGTH = 6;
const MAX_REMEMBERED = 10_000;

/** The names of variables, by the text to hide. */
export type Hidden = ReadonlyMap<string, string>;

function isSecret(name: string): boolean {
  return SECRET_NAME.test(name) && !ABOUT_A_SECRET.test(name);
}

function passwordsIn(value: string): string[] {
  return [...value.matchAll(URL_PASSWORD)].flatMap(([, password = '']) => [
    password,
    Buffer.from(
      password.replace(/%([\da-f]{2})/gi, (_, digits: string) => String.fromCharCode(parseInt(digits, 16))),
      'latin1',
    ).toString(),
  ]);
}

/** The parts of a variable that are secret wherever they turn up. */
function secretsIn(name: string, value: string): string[] {
  return [...(isSecret(name) ? [value, value.trim()] : []), ...passwordsIn(value)];
}

export class Secrets {
  readonly #environment = process.env;
  /** Each name and value that has been read. */
  readonly #read = new Map<string, readonly [name: string, value: string]>();

  /** From now on it knows what this thread reads. */
  watch(): void {
    const note = (name: string | symbol): void => {
      const value = typeof name === 'string' ? this.#environment[name] : undefined;
      if (typeof name !== 'string' || typeof value !== 'string') return;
      this.#read.set(`${name}=${value}`, [name, value]);
      if (this.#read.size > MAX_REMEMBERED) this.#read.delete(this.#read.keys().next().value as string);
    };
    process.env = new Proxy(this.#environment, {
      get: (target, name): unknown => (note(name), Reflect.get(target, name)),
      getOwnPropertyDescriptor: (target, name) => (
        note(name),
        Reflect.getOwnPropertyDescriptor(target, name)
      ),
      // The real object takes no property from a proxy's receiver.
      set: (target, name, value) => Reflect.set(target, name, value),
    });
    syncBuiltinESMExports();
  }

  /** All that was read. Also the secrets that were not, since a native addon reads them unseen. */
  inErrors(): Hidden {
    const hidden = new Map<string, string>();
    const read = [...this.#read.values()];
    for (const [name, value] of read)
      if (value.length >= MIN_LENGTH.otherInError && !OF_THE_HOST.test(name)) hidden.set(value, name);
    for (const [name, value = ''] of [...read, ...Object.entries(this.#environment)])
      for (const secret of secretsIn(name, value))
        if (secret.length >= MIN_LENGTH.secretInError) hidden.set(secret, name);
    return hidden;
  }

  /** Only the secrets that were read: an effect may well return a region, or a base URL. */
  inResults(): Hidden {
    const hidden = new Map<string, string>();
    for (const [name, value] of this.#read.values())
      for (const secret of secretsIn(name, value))
        if (secret.length >= MIN_LENGTH.inResult && !PLAIN_WORD.test(secret)) hidden.set(secret, name);
    return hidden;
  }
}

/** The digits that stand for these bytes alone, at each of the three offsets that they can have in a longer text. */
function inBase64(bytes: Buffer): string[] {
  return [0, 1, 2]
    .map((offset) =>
      Buffer.concat([Buffer.alloc(offset), bytes])
        .toString('base64')
        .slice(Math.ceil((offset * 4) / 3), Math.floor(((offset + bytes.length) * 4) / 3)),
    )
    .filter((digits) => digits.length >= MIN_BASE64_LENGTH)
    .flatMap((digits) => [
      digits,
      digits.replaceAll('+', '-').replaceAll('/', '_'),
      encodeURIComponent(digits),
    ]);
}

function spellingsOf(secret: string): string[] {
  const bytes = Buffer.from(secret);
  const [text, url] = [bytes.toString(), new URL('http://localhost')];
  [url.password, url.search] = [text, text];
  return [
    ...[secret, JSON.stringify(secret).slice(1, -1), bytes.toString('hex'), ...inBase64(bytes)],
    ...[encodeURIComponent(text), encodeURI(text), url.password, url.search.slice(1)],
    new URLSearchParams({ '': text }).toString().slice(1),
  ].filter((spelling) => spelling.length >= MIN_LENGTH.secretInError);
}

export class Redactor {
  /** The names of the variables whose values it has met. */
  readonly found = new Set<string>();
  /** The longest first, since one may hold another. */
  readonly #spellings: (readonly [spelling: string, name: string])[];

  constructor(hidden: Hidden) {
    this.#spellings = [
      ...new Map([...hidden].flatMap(([secret, name]) => spellingsOf(secret).map((each) => [each, name]))),
    ];
    this.#spellings.sort(([a], [b]) => b.length - a.length);
  }

  text(text: string): string {
    for (const [spelling, name] of this.#spellings) {
      if (!text.includes(spelling)) continue;
      this.found.add(name);
      text = text.replaceAll(spelling, () => `[redacted ${name}]`);
    }
    return text;
  }

  /** Takes what `decodeValue` gives, and may change it. */
  redact(value: unknown): unknown {
    if (typeof value === 'string') return this.text(value);
    if (typeof value !== 'object' || value === null || value instanceof Date) return value;
    if (Array.isArray(value)) return value.map((item) => this.redact(item));
    if (value instanceof Map) return new Map(this.redact([...value]) as [unknown, unknown][]);
    if (value instanceof Set) return new Set(this.redact([...value]) as unknown[]);
    if (value instanceof RegExp) return this.text(value.source) === value.source ? value : /redacted/;
    if (value instanceof ArrayBuffer) this.#blank(Buffer.from(value));
    else if (ArrayBuffer.isView(value)) this.#blank(Buffer.from(value.buffer));
    else return this.#fields(value);
    return value;
  }

  #fields(value: object): object {
    for (const [key, property] of Object.entries(Object.getOwnPropertyDescriptors(value))) {
      const name = this.text(key);
      if (name !== key) Reflect.deleteProperty(value, key);
      const { enumerable } = property;
      const content = this.redact(name === key ? Reflect.get(value, key) : property.value);
      Object.defineProperty(value, name, { value: content, enumerable, writable: true, configurable: true });
    }
    return value;
  }

  #blank(bytes: Buffer): void {
    for (const [spelling, name] of this.#spellings) {
      for (let at = bytes.indexOf(spelling); at >= 0; at = bytes.indexOf(spelling, at + 1)) {
        this.found.add(name);
        bytes.fill('*', at, at + Buffer.byteLength(spelling));
      }
    }
  }
}
