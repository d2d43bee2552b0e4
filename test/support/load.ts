import { setTimeout } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { connect } from '../../src/client.js';
import type Tape from '../services/tape.js';
import { type Call, discrepancies, linearize } from './history.js';
import { GROUPS, type Hosts, NAMES, PATIENT } from './hosts.js';
import { http } from './process.js';

/** Between one caller's calls on average, so that a node which starts gets its share of two cores. */
const PAUSE_MS = 100;
/** A slower call is noted in the transcript. */
const SLOW_MS = 2500;
const MAX_CALLS = 100_000;
const MAX_ATTEMPTS = 2000;
/** Far more than a cluster lets a clock be wrong, and far less than a clock in these tests is. */
const MAX_SKEW_MS = 60_000;

type Result = Pick<Call, 'outcome' | 'problem'> & { output? };

export type Load = ReturnType<typeof startLoad>;

/** Callers of every kind through every node, until `check` is called. All that they are told is recorded. */
export function startLoad(hosts: Hosts) {
  const calls: Call[] = [];
  /** When the last call that succeeded was made, for each caller. */
  const servedAt = new Map<string, number>();
  const callers: Promise<void>[] = [];
  /** Failures that no fault explains. */
  const surprises: string[] = [];
  let [isRunning, ids] = [true, 0];

  async function post(
    node: string,
    group: string,
    method: string,
    args: unknown[],
    key?: string,
  ): Promise<Result> {
    const headers = { ...hosts.headers, ...(key && { 'idempotency-key': key }) };
    try {
      const url = `${hosts.url(node)}/call/${group}/${method}`;
      const { status, json, text } = await http(url, { headers, body: JSON.stringify(args) });
      if (status === 200) return { outcome: 'ok', output: json };
      if (!['unavailable', 'interrupted', 'isolated'].includes(json?.code)) surprises.push(text);
      return { outcome: json?.outcome === 'not-executed' ? 'not-executed' : 'unknown', problem: text };
    } catch (error) {
      return { outcome: error.code === 'ECONNREFUSED' ? 'not-executed' : 'unknown', problem: error.message };
    }
  }

  const typed = (calling: Promise<unknown>): Promise<Result> =>
    calling.then(
      (output) => ({ outcome: 'ok', output }),
      ({ code, outcome, message }) => {
        if (code !== 'timeout') surprises.push(`${code}: ${message}`);
        return { outcome: outcome === 'not-executed' ? outcome : 'unknown', problem: message };
      },
    );

  /** Tries one node after another, under one key. */
  async function insist(
    first: number,
    group: string,
    method: string,
    args: [string, ...unknown[]],
  ): Promise<Result> {
    for (let attempt = 0; isOpen && attempt < MAX_ATTEMPTS; attempt++) {
      const result = await post(NAMES[(first + attempt) % NAMES.length], group, method, args, args[0]);
      if (result.outcome === 'ok' || result.problem!.includes('"isolated"')) return result;
      await setTimeout(PAUSE_MS);
    }
    surprises.push(`${args[0]} was never answered`);
    return { outcome: 'unknown' };
  }

  async function record(
    client: string,
    groups: string[],
    isRead: boolean,
    make: (id: string) => Promise<Result>,
  ) {
    const [id, call] = [`${client} ${++ids}`, performance.now()];
    const { output, ...result } = await make(id);
    const made = groups.map((group, index) => ({
      ...{ client, group, id: isRead ? undefined : id, call, return: performance.now(), ...result },
      output: groups.length > 1 ? output?.[index] : output,
    }));
    const tookMs = Math.round(made[0].return - call);
    if (tookMs > SLOW_MS) hosts.note(`${id} was ${result.outcome} after ${tookMs} ms`);
    calls.push(...made);
    return made[0];
  }

  function repeat(client: string, once: (client: string, group: string) => Promise<Call>) {
    servedAt.set(client, 0);
    const loop = async () => {
      for (let count = 0; isRunning && count < MAX_CALLS; count++) {
        const { outcome, call } = await once(client, GROUPS[count % GROUPS.length]);
        if (outcome === 'ok') servedAt.set(client, call);
        await setTimeout(2 * PAUSE_MS * Math.random());
      }
    };
    callers.push(loop());
  }

  const clients = NAMES.map((_, index) =>
    connect([...NAMES.slice(index), ...NAMES.slice(0, index)].map(hosts.url), {
      ...{ token: hosts.token, heartbeatMs: 500 },
      // The first gives up during a fault, and has to say rightly whether its call may have run.
      timeoutMs: index === 0 ? 1000 : 120_000,
    }),
  );
  let isOpen = true;
  onTestFinished(async () => {
    isRunning = isOpen = false;
    await Promise.all(clients.map((client) => client.close()));
  });

  const load = {
    calls,
    /** One request with no key. */
    write: (node: string, group: string, client = 'test', method = 'add', ...more: unknown[]) =>
      record(client, [group], false, (id) => post(node, group, method, [id, ...more])),
    read: (node: string, group: string, client = 'test') =>
      record(client, [group], true, () => post(node, group, 'last', [])),
    /** With a key, until there is an answer. */
    insist: (group: string, method: string) =>
      record('test', [group], false, (id) => insist(0, group, method, [id])),
    /** Waits until these nodes serve writes and reads of both groups that are made from now on. */
    async served(nodes = NAMES) {
      const since = performance.now();
      const isOwed = (client: string) =>
        // Other callers may be held by a node that is stopped or cut off.
        nodes.length === NAMES.length || nodes.some((node) => client.endsWith(`@${node}`));
      const waiting = () =>
        [...servedAt].flatMap(([client, at]) => (isOwed(client) && at < since ? client : []));
      await expect.poll(waiting, PATIENT).toEqual([]);
    },
    /** Ends the load, and holds the history to every promise. */
    async check(title: string) {
      await hosts.whole();
      await load.served();
      isRunning = false;
      await Promise.all(callers);
      // One after the other: once the first has answered, none of its calls to the second is under way.
      const entries = {};
      for (const group of GROUPS) entries[group] = await clients[1].group<Tape>(group).entries();
      expect(surprises).toEqual([]);
      expect(discrepancies(calls, entries)).toEqual([]);
      expect(linearize(calls, entries)).toMatchObject({ verdict: 'ok' });
      const [tape, mirror] = GROUPS.map((group) =>
        entries[group].flatMap(({ id }) => (id.startsWith('both') ? id : [])),
      );
      expect(mirror).toEqual(tape);
      const isUntimely = ({ output, call, return: end }: Call) =>
        output!.at < performance.timeOrigin + call - MAX_SKEW_MS ||
        output!.at > performance.timeOrigin + end + MAX_SKEW_MS;
      expect(calls.filter((call) => call.id && call.output && isUntimely(call))).toEqual([]);
      expect(hosts.transcript.filter((line) => /differ|diverge|damaged|\bbug\b|assert/i.test(line))).toEqual(
        [],
      );
      await hosts.checkExport();
      const count = (outcome: string) =>
        `${calls.filter((call) => call.outcome === outcome).length} ${outcome}`;
      return `${title}; calls: ${['ok', 'not-executed', 'unknown'].map(count).join(', ')}`;
    },
  };

  NAMES.forEach((node, index) => {
    for (const group of GROUPS) {
      repeat(`plain ${group}@${node}`, (client) => load.write(node, group, client));
      repeat(`read ${group}@${node}`, (client) => load.read(node, group, client));
    }
    repeat(`key ${index}`, (client, group) =>
      record(client, [group], false, (id) => insist(index, group, 'add', [id])),
    );
    repeat(`session ${index}`, (client, group) =>
      record(client, [group], false, (id) => typed(clients[index].group<Tape>(group).add(id))),
    );
  });
  repeat('both by session', (client) =>
    record(client, GROUPS, false, (id) => typed(clients[2].group<Tape>(GROUPS[0]).addBoth(id, GROUPS[1]))),
  );
  repeat('both by key', (client) =>
    record(client, GROUPS, false, (id) => insist(1, GROUPS[0], 'addBoth', [id, GROUPS[1]])),
  );
  return load;
}
