/** Makes en-US and UTC the defaults of all that takes a locale or a zone. */
import { host } from '../host.js';
import { timeOf } from './date.js';
import {
  type AnyFunction,
  type Constructor,
  define,
  disguise,
  original,
  replaceConstructor,
  replaceMethods,
} from './define.js';

type Service = Constructor & { supportedLocalesOf(locale: string): string[] };
type ChooseLocales = (locales: unknown) => unknown;

const DEFAULT_LOCALE = 'en-US';
const MAX_REMEMBERED_LOCALES = 256;
const SERVICES = [
  'Collator',
  'DateTimeFormat',
  'DisplayNames',
  'ListFormat',
  'NumberFormat',
  'PluralRules',
  'RelativeTimeFormat',
  'Segmenter',
] as const;
const KEPT = new Set<string>([...SERVICES, 'Locale', 'getCanonicalLocales', 'supportedValuesOf']);
const canonical = Intl.getCanonicalLocales as (locales: unknown) => string[];

/**
 * The engine falls back on the host's locale when it has none of those asked for, so ours ends every list.
 * A single locale that it does have stays a string, which is the only form that it caches.
 */
function chooserFor(service: Service): ChooseLocales {
  const supportedLocalesOf = original(service, 'supportedLocalesOf');
  const supported = new Set<unknown>();
  return (locales) => {
    if (locales === undefined) return DEFAULT_LOCALE;
    if (supported.has(locales)) return locales;
    if (typeof locales !== 'string') return [...canonical(locales), DEFAULT_LOCALE];
    if ((supportedLocalesOf(locales) as string[]).length === 0) return DEFAULT_LOCALE;
    if (supported.size < MAX_REMEMBERED_LOCALES) supported.add(locales);
    return locales;
  };
}

function withZone(options: unknown): unknown {
  if (options === null) return options;
  const given = Object(options) as { timeZone?: unknown };
  const { timeZone = 'UTC' } = given;
  return Object.create(given, { timeZone: { value: timeZone } });
}

function replaceService(name: (typeof SERVICES)[number]): ChooseLocales {
  const native = Intl[name] as unknown as Service;
  const choose = chooserFor(native);
  function Replacement(locales: unknown, options: unknown): unknown {
    const target = new.target as AnyFunction | undefined;
    const args = [choose(locales), name === 'DateTimeFormat' ? withZone(options) : options];
    if (target === undefined) return native(...args);
    return Reflect.construct(native, args, target === Replacement ? native : target);
  }
  define(Intl, name, replaceConstructor(native, Replacement));
  return choose;
}

function formatLogicalNow(): void {
  const { prototype } = Intl.DateTimeFormat;
  const orNow = (date: unknown): unknown => (date === undefined ? host.now() : date);
  const formatToParts = original(prototype, 'formatToParts');
  replaceMethods(prototype, {
    formatToParts(date) {
      return formatToParts.call(this, orNow(date));
    },
  });

  const getFormat = original(Object.getOwnPropertyDescriptor(prototype, 'format') ?? {}, 'get');
  const wrappers = new WeakMap<AnyFunction, AnyFunction>();
  const wrap = (format: AnyFunction): AnyFunction => disguise((date: unknown) => format(orNow(date)));
  const accessor = {
    get format(): AnyFunction {
      const format = getFormat.call(this) as AnyFunction;
      const wrapper = wrappers.get(format) ?? wrap(format);
      wrappers.set(format, wrapper);
      return wrapper;
    },
  };
  const get = disguise(original(Object.getOwnPropertyDescriptor(accessor, 'format') ?? {}, 'get'));
  Object.defineProperty(prototype, 'format', { get });
}

function replaceDateMethods(choose: ChooseLocales): void {
  const day = { year: 'numeric', month: 'numeric', day: 'numeric' } as const;
  const time = { hour: 'numeric', minute: 'numeric', second: 'numeric' } as const;
  const forms = { toLocaleString: { ...day, ...time }, toLocaleDateString: day, toLocaleTimeString: time };
  const { DateTimeFormat } = Intl;
  for (const [name, fields] of Object.entries(forms)) {
    const native = original(Date.prototype, name);
    // Naming a zone defeats the engine's own cache, and a new formatter is slow to make.
    let plain: Intl.DateTimeFormat | undefined;
    replaceMethods(Date.prototype, {
      [name](locales: unknown, options: unknown) {
        const moment = timeOf(this);
        if (Number.isNaN(moment)) return 'Invalid Date';
        if (locales !== undefined || options !== undefined)
          return native.call(this, choose(locales), withZone(options));
        plain ??= new DateTimeFormat(undefined, fields);
        return plain.format(moment);
      },
    });
  }
}

function replaceOtherMethods(forCollator: ChooseLocales, forNumbers: ChooseLocales): void {
  for (const prototype of [Number.prototype, BigInt.prototype]) {
    const native = original(prototype, 'toLocaleString');
    replaceMethods(prototype, {
      toLocaleString(locales: unknown, options: unknown) {
        return native.call(this, forNumbers(locales), options);
      },
    });
  }
  const localeCompare = original(String.prototype, 'localeCompare');
  replaceMethods(String.prototype, {
    localeCompare(other, locales, options) {
      return localeCompare.call(this, other, forCollator(locales), options);
    },
  });
  for (const name of ['toLocaleLowerCase', 'toLocaleUpperCase']) {
    const native = original(String.prototype, name);
    replaceMethods(String.prototype, {
      [name](locales) {
        return native.call(this, canonical(locales)[0] ?? DEFAULT_LOCALE);
      },
    });
  }
}

/** Newer engines take a locale's direction from its script. Older ones look it up, and so give these two the same. */
function goesByScript(textInfo: AnyFunction): boolean {
  const directionOf = (tag: string): unknown =>
    (textInfo.call(new Intl.Locale(tag)) as { direction: unknown }).direction;
  return directionOf('en-Arab') === 'rtl' && directionOf('en-Cyrl') === 'ltr';
}

/** For a locale that it has no data for, the engine gives the host's facts. So it is asked about one that it has. */
function replaceLocaleFacts(): void {
  const { Locale, Collator, DateTimeFormat, NumberFormat } = Intl;
  const facts = [
    ['collations', 'getCollations', Collator],
    ['textInfo', 'getTextInfo', DateTimeFormat],
    ['numberingSystems', 'getNumberingSystems', NumberFormat],
  ] as const;
  const prototype = Locale.prototype as object;
  const tagOf = original(prototype, 'toString');
  for (const [getter, method, service] of facts) {
    const asking = (native: AnyFunction): AnyFunction =>
      function (this: unknown) {
        if (getter === 'textInfo' && goesByScript(native)) return native.call(this);
        const { collation, numberingSystem, script } = this as Intl.Locale;
        const nearest = Reflect.construct(service, [tagOf.call(this)]) as Intl.Collator;
        const locale = new Locale(nearest.resolvedOptions().locale, { collation, numberingSystem });
        // A language's data doesn't serve it in another script.
        const fits = script === undefined || script === locale.maximize().script;
        return native.call(fits ? locale : new Locale(DEFAULT_LOCALE, { collation, numberingSystem }));
      };
    replaceMethods(prototype, { [method]: asking(original(prototype, method)) });
    const accessor = Object.getOwnPropertyDescriptor(prototype, getter);
    if (accessor === undefined) continue;
    replaceMethods(accessor, { get: asking(original(accessor, 'get')) });
    Object.defineProperty(prototype, getter, accessor);
  }
}

export function installIntl(): void {
  for (const name of Object.getOwnPropertyNames(Intl))
    if (!KEPT.has(name)) Reflect.deleteProperty(Intl, name);
  const choosers = Object.fromEntries(SERVICES.map((name) => [name, replaceService(name)])) as Record<
    (typeof SERVICES)[number],
    ChooseLocales
  >;
  formatLogicalNow();
  replaceLocaleFacts();
  replaceDateMethods(choosers.DateTimeFormat);
  replaceOtherMethods(choosers.Collator, choosers.NumberFormat);
}
