import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFailed } from 'vitest';
import { ranked } from '../../src/cluster/ranking.js';
import { folder, ROOT } from './files.js';
import { CLI, http, launch, lockstep } from './process.js';

export const NAMES = ['a', 'b', 'c'];
export const GROUPS = ['tape', 'mirror'];
export const CHECKPOINT_EVERY = 40;
/** A limit for what would otherwise hang, not a measure of speed. */
export const PATIENT = { timeout: 60_000, interval: 25 };

export const othersThan = (name: string) => NAMES.filter((each) => each !== name);

/** The node that leads the group when nothing is amiss. */
export const bestFor = (group: string): string =>
  ranked(
    { name: group },
    NAMES.map((name) => ({ name, zone: null })),
  )[0].name;

/** What an eviction or a change of leader would change in the groups' status. */
export const standingOf = (groups) =>
  GROUPS.map((group) => {
    const { leader, epoch, members } = groups[group];
    return { leader, epoch, members: members.map(({ id, node }) => `${id} on ${node}`) };
  });

export interface Place {
  /** Where the test reaches it. */
  url: string;
  flags: string[];
  /** A command to run it within, and Node's own flags. */
  within?: string[];
  nodeFlags?: string[];
}

export type Hosts = ReturnType<typeof hostsAt>;

/** Three `lockstep run` processes that serve test/services/tape.ts as two groups. `tokens` are those that `flags` name. */
export function hostsAt(places: Place[], tokens?: { caller: string; admin: string; adminFile: string }) {
  const source = readFileSync(join(ROOT, 'test/services/tape.ts'));
  const cwd = folder(Object.fromEntries(GROUPS.map((group) => [`${group}.ts`, source])));
  const running = new Map<string, ReturnType<typeof launch>>();
  const placeOf = (name: string) => places[NAMES.indexOf(name)];
  const bearer = (token?: string) => (token ? { authorization: `Bearer ${token}` } : {});
  const since = performance.now();
  const hosts = {
    token: tokens?.caller,
    headers: bearer(tokens?.caller),
    /** What all nodes have printed, and the test's own notes, in order. */
    transcript: [] as string[],
    note(text: string) {
      hosts.transcript.push(`${((performance.now() - since) / 1000).toFixed(2)} ${text}`);
    },
    url: (name: string) => placeOf(name).url,
    dataOf: (name: string) => join(cwd, name),
    process: (name: string) => running.get(name)!,
    launch(name: string) {
      const { flags, within, nodeFlags = [] } = placeOf(name);
      const own = ['--node', name, '--data', name, '--checkpoint-every', String(CHECKPOINT_EVERY)];
      const files = GROUPS.map((group) => `${group}.ts`);
      const process = launch([...nodeFlags, CLI, 'run', ...files, ...own, ...flags], cwd, within);
      for (const stream of [process.child.stdout, process.child.stderr])
        stream.on('data', (text: string) => hosts.note(`${name}| ${text.trimEnd()}`));
      void process.exited.then((code) => hosts.note(`${name} ended with ${code}`));
      running.set(name, process);
      return process;
    },
    async start(...names: string[]) {
      const starts = names.map((name) => hosts.launch(name));
      const hasEnded = ({ child }) => child.exitCode !== null || child.signalCode !== null;
      const isOver = (start) => start.output.includes('serving on') || hasEnded(start);
      await expect.poll(() => names.filter((_, index) => !isOver(starts[index])), PATIENT).toEqual([]);
      await Promise.all(starts.map((start) => start.printed(/(serving) on/)));
    },
    status: async (name: string) =>
      (await http(`${hosts.url(name)}/admin/status`, { method: 'GET', headers: bearer(tokens?.admin) })).json,
    /** Waits until all nodes agree on the leaders, and see a live member of each group on each node. Gives the groups. */
    async whole() {
      let all;
      const look = async () => {
        all = await Promise.all(NAMES.map(hosts.status));
        return all.map(({ groups, cluster }) => ({
          problem: cluster.problem,
          groups: GROUPS.map((group) => ({
            isAgreed: groups[group].leader !== null && groups[group].epoch === all[0].groups[group].epoch,
            live: groups[group].members.flatMap(({ node, state }) => (state === 'live' ? node : [])).sort(),
          })),
        }));
      };
      const expected = { problem: null, groups: GROUPS.map(() => ({ isAgreed: true, live: NAMES })) };
      await expect.poll(look, PATIENT).toEqual(NAMES.map(() => expected));
      return all[0].groups;
    },
    /** The same, once each group is led by the node that suits it best. From then on only a fault moves it. */
    async settled() {
      const leaders = async () => {
        const groups = await hosts.whole();
        return GROUPS.map((group) => groups[group].leader);
      };
      // A move that finds the group busy is tried again only after half a minute.
      await expect.poll(leaders, { timeout: 180_000, interval: 100 }).toEqual(GROUPS.map(bestFor));
      return hosts.whole();
    },
    /** An export must reproduce its digests, from a checkpoint behind which the log was trimmed. */
    async checkExport() {
      const target = join(folder(), 'export');
      const access = ['--url', hosts.url(NAMES[0]), ...(tokens ? ['--token-file', tokens.adminFile] : [])];
      expect(await lockstep(['cluster', 'export', target, ...access])).toMatchObject({ code: 0 });
      const { code, output } = await lockstep(['replay', target]);
      expect([code, output.match(/^\w+: ok/gm)?.sort()], output).toEqual([0, ['mirror: ok', 'tape: ok']]);
      for (const group of GROUPS)
        expect(readdirSync(join(target, group, 'log'))).not.toContain('0000000000000001.segment');
    },
  };
  onTestFailed(() => console.error(hosts.transcript.slice(-150).join('\n')));
  return hosts;
}
