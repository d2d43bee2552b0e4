import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ORIGIN, programOf, solo } from '../support/realm.js';
import { runs } from '../support/scale.js';
import { differences, inRealmWith, lines, onNode, serviceOf } from './support/cases.js';

const DATE_PIECES = [
  ...'2020 0001 99 1 02 13 31 10:30 23:59:59 1:2:3.456 24:00 10:: 2020-03-08 1/2/2021 Mar March Sun am PM'.split(
    ' ',
  ),
  ...'T Z z GMT UTC ut EST pdt CET +0530 -08:00 +1 +1: -0: 45 -130 + - . : , ( ) (EST) (+1 é [ +002020 -000000'.split(
    ' ',
  ),
  '\0',
  '\u00a0',
];
const dateTexts = fc.sample(
  fc
    .tuple(
      fc.constantFrom(
        '',
        '',
        'Mar 8 2020 ',
        '2020-03-08',
        '2020-03-08T02:30',
        '8-Mar-2020 2:30 ',
        '2:30 3-8-2020',
      ),
      fc.array(fc.tuple(fc.constantFrom(...DATE_PIECES), fc.constantFrom('', ' ')), { maxLength: 5 }),
    )
    .map(([start, pieces]) => start + pieces.flat().join('')),
  runs(4000),
);

const SETUP = `
  const at = Date.UTC(2021, 6, 4, 23, 30, 15, 7);
  const texts = ${JSON.stringify(dateTexts)};
  const parts = ['FullYear', 'Month', 'Date', 'Hours', 'Minutes', 'Seconds', 'Milliseconds', 'Year'];
  const services = ['Collator', 'DateTimeFormat', 'ListFormat', 'NumberFormat', 'PluralRules', 'RelativeTimeFormat', 'Segmenter'];`;

const ZONE_AND_LOCALE = lines(String.raw`
  Object.fromEntries(texts.map((text) => [text, Date.parse(text)]))
  ['10:30 +1:', '10:30 +1: 45', '10:30 -1: (a) 5 PM', 'GMT+1:2:3'].map((time) => Date.parse('Mar 8 2020 ' + time)).concat(['-000000 EST 1', '6010:30-130March'].map(Date.parse))
  [new Date(2021, 2, 14, 2, 30), new Date(99, 0), new Date(2021, NaN), new Date('2021-03-14T02:30'), new Date('March 14, 2021')]
  [new Date(new String('1/2/2021')), new Date({ valueOf: () => '1/2/2021' }), new Date(['1/2/2021']), new Date({ [Symbol.toPrimitive]: (hint) => hint === 'default' && '1/2/2021' })]
  [...parts, 'Day', 'TimezoneOffset'].map((part) => [new Date(at)['get' + part](), new Date(NaN)['get' + part]()])
  parts.map((part) => [[3], [3, 2], [NaN], [], ['5.5']].map((args) => [at, NaN].map((time) => new Date(time)['set' + part](...args))))
  [at, NaN, -1e14, 8.64e15, -62e12, -6.3e13].map((time) => new Date(time)).map((date) => [date + '', date.toDateString(), date.toTimeString()])
  ['toLocaleString', 'toLocaleDateString', 'toLocaleTimeString'].map((name) => [[], ['de'], ['xx'], [[]], [undefined, { month: 'long' }], ['en', { timeZone: 'Asia/Tokyo', timeZoneName: 'long' }]].map((args) => [at, NaN, -1e14].map((time) => new Date(time)[name](...args))))
  [(1234567.891).toLocaleString(), 12345n.toLocaleString(), (1234.5).toLocaleString('xx'), (1234.5).toLocaleString('de'), [1234.5, new Date(at)].toLocaleString(), new Float64Array([1234.5]).toLocaleString()]
  [undefined, 'xx', 'sv', [], ['xx', 'sv']].map((locale) => ['z', 'ä', 'a', 'I', 'ı', 'i'].sort((a, b) => a.localeCompare(b, locale)))
  [undefined, [], 'xx', 'tr'].map((locale) => ['i'.toLocaleUpperCase(locale), 'I'.toLocaleLowerCase(locale)])
  services.map((name) => [undefined, 'xx', 'und', [], 'fr', new Intl.Locale('xx'), 'xx-u-nu-arab'].map((locale) => ({ ...new Intl[name](locale).resolvedOptions(), ...(name === 'PluralRules' && { locale: new Intl[name](locale).select(0) }) })))
  [new Intl.DisplayNames(undefined, { type: 'region' }).of('DE'), Intl.NumberFormat().format(1e6), Intl.DateTimeFormat().format(at)]
  new Intl.DateTimeFormat(undefined, { dateStyle: 'full', timeStyle: 'full', timeZone: undefined }).formatRange(at, at + 1e9)
  ['xx', 'und', 'en-Cyrl', 'en-Arab', 'ar-Latn', 'az-Arab', 'pa-PK', 'dv', 'xx-Hebr', 'ar-EG', 'de-u-co-phonebk-nu-arab'].map((tag) => new Intl.Locale(tag)).map((locale) => [locale.maximize() + '', ...['calendars', 'collations', 'hourCycles', 'numberingSystems', 'textInfo', 'weekInfo'].map((name) => locale[name] ?? locale['get' + name[0].toUpperCase() + name.slice(1)]())])
  ['agq', 'kok', 'yo', 'sr-Latn', 'ckb', 'haw'].map((locale) => [new Intl.DisplayNames(locale, { type: 'language' }).of('tlh'), new Intl.ListFormat(locale).format(['a', 'b', 'c']), ['z', 'ä', 'a', 'ı', 'j'].sort(new Intl.Collator(locale).compare), new Date(at).toLocaleString(locale, { timeZoneName: 'long' })])
`);

test('a host in any zone and locale gives what plain Node gives in UTC and en-US', async () => {
  const source = serviceOf(ZONE_AND_LOCALE, SETUP);
  const hosts = [
    { TZ: 'America/New_York', LANG: 'sv_SE.UTF-8', LC_ALL: 'sv_SE.UTF-8' },
    { TZ: 'Asia/Kathmandu', LANG: 'tr_TR.UTF-8', LC_ALL: 'tr_TR.UTF-8' },
    { TZ: 'Asia/Tehran', LANG: 'fa_IR.UTF-8', LC_ALL: 'fa_IR.UTF-8' },
  ];
  const [expected, unsealed, program] = await Promise.all([
    onNode(source),
    onNode(source, hosts[1]),
    programOf(source),
  ]);
  expect(JSON.stringify(expected)).not.toContain('threw');
  expect(
    ZONE_AND_LOCALE.slice(0, 10).filter(
      (each) => JSON.stringify(unsealed[each]) === JSON.stringify(expected[each]),
    ),
  ).toEqual([]);
  for (const results of await Promise.all(hosts.map((host) => inRealmWith(program, host))))
    expect(results).toEqual(expected);
});

test('every clock reads logical time', async () => {
  const service = await solo(`
    import { performance as imported } from 'node:perf_hooks';
    const utc = new Intl.DateTimeFormat('sv', { dateStyle: 'short', timeStyle: 'medium' });
    export default { read: () => ({
      dates: [Date.now(), +new Date(), +new (class extends Date {})(), +new (new Date(0).constructor)(), new File([], 'a').lastModified],
      texts: [Date(), utc.format(), utc.formatToParts().map((part) => part.value).join('')],
      elapsed: [performance.now(), imported.now(), new Event('a').timeStamp, process.uptime() * 1000],
      exact: [process.hrtime(), process.hrtime([0, 6e8]), process.hrtime.bigint(), performance.timeOrigin],
    }) };`);
  service.advance(1500);
  expect(service.call('read')).toEqual({
    dates: Array(5).fill(ORIGIN + 1500),
    texts: [
      'Wed Jan 02 2030 03:04:06 GMT+0000 (Coordinated Universal Time)',
      '2030-01-02 03:04:06',
      '2030-01-02 03:04:06',
    ],
    elapsed: Array(4).fill(1500),
    exact: [[1, 5e8], [0, 9e8], 1_500_000_000n, ORIGIN],
  });
});

test('replacements look and behave like the originals', async () => {
  const setup = `
    const flags = (found) => [found.writable, found.enumerable, found.configurable];
    const look = (value) => typeof value === 'function' ? [value.name, value.length, 'prototype' in value, /native code/.test(value)] : typeof value;
    const shape = (holder) => Object.getOwnPropertyNames(holder).sort().filter((key) => !/^(arguments|caller)$/.test(key)).map((key) => {
      const found = Object.getOwnPropertyDescriptor(holder, key);
      return [key, flags(found), look(found.value ?? found.get)];
    });`;
  const cases = lines(`
    [Date, Date.prototype, Math, Number.prototype, BigInt.prototype, String.prototype, Function, Function.prototype].map(shape)
    ['Collator', 'DateTimeFormat', 'NumberFormat', 'PluralRules', 'Segmenter'].map((name) => [shape(Intl[name]), shape(Intl[name].prototype)])
    ['Date', 'Function', 'eval', 'SharedArrayBuffer'].map((name) => [flags(Object.getOwnPropertyDescriptor(globalThis, name)), look(globalThis[name])])
    { class Day extends Date { next() { return this.getDate() + 1; } } const day = new Day(2020, 1, 3); return [day.next(), day instanceof Day, day instanceof Date, Day.UTC(2000), Object.prototype.toString.call(day)]; }
    { class Money extends Intl.NumberFormat {} return [new Money() instanceof Money, Intl.NumberFormat() instanceof Intl.NumberFormat]; }
    { const date = new Date(5); date.valueOf = () => 9; return [+new Date(date), new Date(undefined), new Date(null), new Date(true)]; }
    { const format = new Intl.DateTimeFormat(); return [format.format === format.format, look(format.format), [0].map(format.format)]; }
    [(() => {}) instanceof Function, (async () => {}).constructor.name, (async () => {}) instanceof (async () => {}).constructor, String(Date), eval(5)]
    new Date(1n)
    new Date(Symbol())
    new Date(Object.create(null))
    Date.parse(Symbol())
    Date.prototype.getHours.call({})
    Date.prototype.toString.call({})
    new Date(0).setYear(1n)
    new Date(0).toLocaleString('en', null)
    new Date(0).toLocaleString('en', { timeZone: 'Nowhere' })
    new Intl.NumberFormat('not a locale')
    new Intl.Collator(null)
    Intl.PluralRules()
    Intl.DateTimeFormat.prototype.format
    String.prototype.localeCompare.call(null, 'a')
    Function.prototype.toString.call({})
    new Math.random()
  `);
  expect(await differences(cases, setup)).toEqual([]);
});
