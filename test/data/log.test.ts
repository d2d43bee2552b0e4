import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { decodeValue } from '../../src/base/value.js';
import { timeFlag } from '../../src/cli/time-flag.js';
import { GroupFolder } from '../../src/logging/group-folder.js';
import { LogFollower } from '../../src/logging/log-follower.js';
import { jsonOf, lineOf } from '../../src/node/data/lines.js';
import { type LogFilter, openLogs } from '../../src/node/data/log.js';
import { realDisk } from '../../src/platform/disk.js';
import { bytes, openBank, text } from '../logging/support.js';
import type Purse from '../services/purse.js';
import { folder } from '../support/files.js';
import { CLI, lockstep } from '../support/process.js';
import { copyOf, filesIn, flip, purses } from './support.js';

const ODD = [new Map([[1n, new Date(0)]]), -0, { $: 'x' }, Uint8Array.of(1), '\ud800 \u009b2J \u202e\nnext'];

const root = folder({}, afterAll);
let made: Promise<string> | undefined;
const recorded = () => (made ??= record());

async function record() {
  const node = await purses(root);
  await node.group<Purse>('east', { idempotencyKey: 'k1' }).transfer('t1', 'west', 5);
  await node.group<Purse>('east', { idempotencyKey: 'k2' }).echo(ODD);
  await node.group<Purse>('west').echo(`${'x'.repeat(300_000)}needle`);
  await node.close();
  return root;
}

async function found(data: string, given: Partial<LogFilter>) {
  const filter = { from: 0, to: Infinity, since: -Infinity, until: Infinity, ...given };
  const lines: string[] = [];
  for await (const item of (await openLogs(data, filter as LogFilter)).read(false)) {
    if (item.kind === 'entry') lines.push(lineOf(item.logged, 0, false));
    if (item.kind === 'notice') lines.push(item.text);
  }
  return lines;
}

test('it prints one safe line for each entry, in the order of their times', async () => {
  const { code, output } = await lockstep(['log', await recorded()]);
  expect(code).toBe(0);
  const lines = output.split('\n').filter((line) => line !== '' && !line.startsWith('lockstep: '));
  for (const line of lines)
    expect(line).toMatch(/^\d{4}-\S+Z (east|west) +\d+[ ?] [a-z-]+( [^\p{Cc}\u202e]{1,300})?$/u);
  const times = lines.map((line) => line.split(' ')[0]);
  expect(times).toEqual([...times].sort());
  expect(output).toMatch(/east +3 {2}call transfer\('t1', 'west', 5\) key "k1"\n/);
  expect(output).toMatch(/west +3 {2}call credit\('t1', 5\) from east #\d+\n/);
  expect(output).toMatch(/east +4 {2}reply #\d+ = undefined\n/);
  expect(output).toContain('echo([ Map(1) { 1n => 1970-01-01T00:00:00.000Z }, -0,');
});

test('its JSON has the exact values, and no secret seed', async () => {
  const data = await recorded();
  const { output } = await lockstep(['log', data, '--json', '--group', 'east']);
  expect(output).not.toMatch(/[\u009b\u202e]/);
  const entries = output
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  const echo = entries.find(({ key }) => key === 'k2');
  expect(decodeValue(`~${JSON.stringify(echo.args)}`)).toEqual([ODD]);
  expect(entries[0]).toMatchObject({ group: 'east', position: 1, kind: 'genesis', synced: true });
  const stored = readFileSync(filesIn(join(data, 'east/log'))[0], 'latin1').match(/[\da-f]{64}/g)!;
  expect(stored.filter((digits) => !output.includes(digits))).toHaveLength(1);
});

test('arguments that came as plain JSON, or are no value at all, are kept exact too', () => {
  const shown = (args: string) => {
    const entry = { kind: 'call', method: 'm', args, identity: { kind: 'none' } } as const;
    return JSON.parse(jsonOf({ group: 'g', position: 1, time: 0, entry, isSynced: true }));
  };
  expect(decodeValue(`~${JSON.stringify(shown('[ -0,\n{"$":"Date","v":1}]').args)}`)).toEqual([
    -0,
    { $: 'Date', v: 1 },
  ]);
  expect(shown('[1,')).toMatchObject({ argsText: '[1,' });
});

test('filters narrow it down', async () => {
  const data = await recorded();
  const has = (part: string) => expect.stringContaining(part);
  expect(await found(data, { keys: ['k1'] })).toEqual([has('transfer(')]);
  expect(await found(data, { methods: ['credit', 'transfer'], groups: ['west'] })).toEqual([has('credit(')]);
  expect(await found(data, { kinds: ['genesis'] })).toEqual([has('genesis'), has('genesis')]);
  expect(await found(data, { text: 'needle' })).toEqual([has('more) session')]);
  expect(await found(data, { groups: ['east'], from: 3, to: 4 })).toEqual([has('transfer('), has('reply')]);
  const all = await found(data, {});
  const stamp = all[Math.floor(all.length / 2)].split(' ')[0];
  expect(await found(data, { until: Date.parse(stamp) })).toEqual(
    all.filter((line) => line.split(' ')[0] <= stamp),
  );
  expect(await found(data, { since: Date.parse(stamp) })).toEqual(all.filter((line) => line >= stamp));
  await expect(found(data, { groups: ['wets'] })).rejects.toThrow('Did you mean west?');
  expect(await lockstep(['log', data, '--kind', 'call', '--group', 'east', '--last', '1'])).toEqual({
    code: 0,
    output: expect.stringMatching(/^.*key "k2"\n$/),
  });
});

test('a time has a zone, or is some while ago', () => {
  expect(timeFlag('until', '2030-01-31 23:15+01:00')).toBe(Date.UTC(2030, 0, 31, 22, 15));
  const [before, ago, after] = [Date.now(), timeFlag('since', '2h')! + 7_200_000, Date.now()];
  expect([before <= ago, ago <= after]).toEqual([true, true]);
  expect(() => timeFlag('until', '2030-01-31')).toThrow('write 2030-01-31T00:00Z');
  for (const wrong of ['2030-02-30T10:00Z', '2030-13-01T10:00Z', '1700000000', 'monday', ''])
    expect(() => timeFlag('until', wrong)).toThrow('--until takes a time');
});

test('it goes on past damage, says what is lost, and fails', async () => {
  const data = copyOf(await recorded());
  const [segment] = filesIn(join(data, 'east/log'));
  flip(segment, readFileSync(segment).indexOf('transfer'));
  const { code, output } = await lockstep(['log', data, '--group', 'east']);
  expect(code).toBe(1);
  expect(output).toMatch(/is damaged at offset \d+: .* Positions 3 to 3 are lost\./);
  expect(output).toContain('key "k2"');
});

test('it ends quietly when its reader has had enough', async () => {
  const child = spawn(process.execPath, [CLI, 'log', await recorded(), '--full', '--follow']);
  child.stdout.destroy();
  const [errors, [code]] = await Promise.all([child.stderr.toArray(), once(child, 'exit')]);
  expect({ code, errors }).toEqual({ code: 0, errors: [] });
});

async function followed() {
  const data = folder();
  const follower = new LogFollower(new GroupFolder(realDisk, join(data, 'bank')), 0);
  const look = async (isEager = false) => {
    const seen: string[] = [];
    for await (const each of follower.catchUp(isEager)) {
      if (each.kind !== 'records') seen.push(each.kind === 'gap' ? each.text : each.kind);
      else seen.push(each.records.map(({ payload }) => text(payload)).join() + (each.isSynced ? '' : '?'));
    }
    return seen;
  };
  return { data, look };
}

test('the last frame is held back, or marked, until something shows that it is synced', async () => {
  const { data, look } = await followed();
  const { log, progress, storage } = await openBank(realDisk, {}, data);
  for (const each of 'ab') await log.append(1, bytes(each));
  expect(await look()).toEqual(['a', 'held']);
  progress!.note(2);
  expect(await look()).toEqual(['b']);
  await log.append(1, bytes('c'));
  expect([await look(), await look(true), await look(true)]).toEqual([['held'], ['c?'], []]);
  await storage.close();
});

test('a follower tells once of an end that the log has lost', async () => {
  const { data, look } = await followed();
  const { log, progress, storage } = await openBank(realDisk, { segmentBytes: 1 }, data);
  for (const each of 'abc') await log.append(1, bytes(each));
  progress!.note(3);
  await storage.close();
  rmSync(filesIn(join(data, 'bank/log')).at(-1)!);
  expect([await look(), await look()]).toEqual([
    ['a', 'b', "Positions 3 to 3 are missing from the log's end."],
    [],
  ]);
});

test('a follower tells of what was trimmed before it came, and of a log that was replaced', async () => {
  const { data, look } = await followed();
  const first = await openBank(realDisk, { segmentBytes: 1 }, data);
  await first.log.append(1, bytes('a'));
  expect(await look(true)).toEqual(['a?']);
  for (const each of 'bcd') await first.log.append(1, bytes(each));
  await first.log.trim(3);
  expect(await look(true)).toEqual(['Positions 2 to 2 are no longer in the log.', 'c', 'd?']);
  await first.storage.close();
  rmSync(join(data, 'bank'), { recursive: true });
  const second = await openBank(realDisk, {}, data);
  await second.log.append(1, bytes('z'));
  expect(await look(true)).toEqual(['replaced', 'z?']);
  await second.storage.close();
});
