// Records a set of data folders, which test/data/recorded.test.ts holds every later version to.
// Usage: npm run build && node scripts/record.js [NAME]. The set is named after the version. No folder of it is ever replaced.
import assert from 'node:assert/strict';
import {
  cpSync,
  existsSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { homedir, tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { readBundle, writeBundle } from '../dist/group/recovery.js';
import { startNode } from '../dist/index.js';
import { openFileStorage } from '../dist/logging/file-storage.js';
import { realDisk } from '../dist/platform/disk.js';
import { engineId } from '../dist/realm/outside/engine.js';
import { ask, EDGE_GROUPS, eventsOf, GROUPS, put } from '../test/data/asking.js';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const SERVICES = join(ROOT, 'test/services/recorded');
const EDGES = join(ROOT, 'test/services/recorded-edges');
const WEEK_MS = 7 * 86_400_000;

function sourcesFor(policy, version) {
  const textOf = (name) =>
    readFileSync(join(SERVICES, name), 'utf8')
      .replace("'POLICY'", `'${policy}'`)
      .replace('VERSION: number = 1', `VERSION: number = ${version}`);
  return Object.fromEntries(readdirSync(SERVICES).map((name) => [name, textOf(name)]));
}

function start(project, data, sources, groups = GROUPS) {
  for (const [name, text] of Object.entries(sources)) writeFileSync(join(project, name), text);
  const services = groups.map((name) => join(project, `${name}.ts`));
  return startNode({ services, data, port: 0, monitorTimeoutMs: 500, report: () => {} });
}

async function until(isMet) {
  for (let looks = 0; !(await isMet()); looks++) {
    assert(looks < 1000, 'the service did not get there');
    await setTimeout(10);
  }
}

/** One of everything. Gives the requests that may be retried, with their replies. */
async function work(node, round) {
  const retries = [];
  const call = (method, ...args) => ask(node.url, { method, args });
  const retriable = async (request) => retries.push({ ...request, reply: await ask(node.url, request) });
  const open = async () => (await fetch(`${node.url}/sessions/office`, { method: 'POST' })).json();
  await Promise.all([
    call('consult', round),
    call('watch'),
    ...['ann', 'bob', 'cy'].map((name, index) =>
      retriable({ method: 'deposit', args: [name, 7 - index], key: `${round} ${name}` }),
    ),
    call('microtasks'),
    retriable({ method: 'certify', args: [round], key: `${round} effect` }),
  ]);
  await retriable({ method: 'refuse', args: [], key: `${round} error` });
  await retriable({ method: 'deposit', args: ['ann', 100], session: `${await open()} 1 0` });
  await fetch(`${node.url}/sessions/office/${await open()}`, { method: 'DELETE' });
  await call('remind', `${round} soon`, true);
  await call('remind', `${round} late`, false);
  // The stop interrupts it, and it stays parked.
  void ask(node.url, { method: 'wait', args: [round], key: `${round} parked` }).catch(() => {});
  await until(async () => {
    const { waiting, reminders } = (await call('report')).body;
    return waiting.includes(round) && reminders.every(([name]) => name.endsWith('late'));
  });
  return retries;
}

/** What a node on a copy says, apart from anything that depends on its clock. */
async function probe(project, data, sources) {
  const copy = join(project, 'copy');
  cpSync(data, copy, { recursive: true });
  const node = await start(project, copy, sources);
  const requests = [
    { method: 'report', args: [] },
    { group: 'clerk', method: 'report', args: [] },
    { method: 'linger', args: [false] },
    { method: 'draw', args: [] },
    { method: 'ticket', args: [] },
    { method: 'certify', args: ['afterwards'] },
  ];
  const afterwards = [];
  for (const request of requests) afterwards.push({ ...request, reply: await ask(node.url, request) });
  const events = await eventsOf(node, 12);
  await node.close();
  return { afterwards, events };
}

/** Code with effects notes where its project lay, until a start tells where that lies now. */
async function forgetPlace(data) {
  const storage = await openFileStorage(realDisk, data, { report: () => {} });
  const store = await storage.open('office');
  for (const name of readdirSync(join(data, 'office/code'))) {
    const bundle = await readBundle(store, basename(name, '.code'));
    await writeBundle(store, { ...bundle, outside: { ...bundle.outside, folder: '/service' } });
  }
  await storage.close();
  rmSync(join(data, '.lock'));
}

function refusePaths(folder, places) {
  for (const name of readdirSync(folder, { recursive: true })) {
    const text = statSync(join(folder, name)).isFile() ? readFileSync(join(folder, name), 'latin1') : '';
    for (const place of places) assert(!text.includes(place), `${name} holds the path ${place}`);
  }
}

/** The log has a round before each of two checkpoints, a restart and an upgrade between them, and a round as its tail. */
async function recordOffice(policy, project, data) {
  const sources = sourcesFor(policy, 2);
  let node = await start(project, data, sourcesFor(policy, 1));
  const retries = await work(node, 'first');
  await node.close();

  node = await start(project, data, sourcesFor(policy, 1));
  retries.push(...(await work(node, 'second')));
  writeFileSync(join(project, 'office.ts'), sources['office.ts']);
  await node.upgrade('office', join(project, 'office.ts'));
  assert.equal((await ask(node.url, { method: 'spin', args: [] })).body.code, 'isolated');
  await node.configure('office', { checkpointEvery: 50_000 });
  retries.push(...(await work(node, 'third')));
  await ask(node.url, { method: 'linger', args: [true] });
  const { code } = node.status().groups.office;
  // A clean stop records a digest of all output, which is what lets another engine go on with the log.
  await node.close();

  await forgetPlace(data);
  const parked = ['first', 'second', 'third'];
  return {
    time: Date.now(),
    engine: engineId(),
    code,
    sources,
    retries,
    parked,
    ...(await probe(project, data, sources)),
  };
}

/** Worker threads, requests to an app, and a deadlock. Gives the requests, with their replies. */
async function workEdges(node, round) {
  const keyed = async (request, name) => {
    const sent = { ...request, key: `${round} ${name}` };
    return { ...sent, reply: await put(node.url, sent) };
  };
  const crossed = await Promise.all(
    EDGE_GROUPS.map((group) => keyed({ group, method: 'cross', args: [] }, 'cross')),
  );
  assert.equal(crossed.filter(({ reply }) => reply.body.detail?.includes('waits')).length, 1);
  return [
    ...crossed,
    await keyed({ group: 'mill', method: 'grind', args: [300_000] }, 'grind'),
    await keyed({ path: `/notes?${round}`, bytes: [104, 105] }, 'text'),
    await keyed({ path: '/notes', bytes: [0, 255] }, 'bytes'),
    await keyed({ path: '/fail' }, 'error'),
  ];
}

/** The log has a round before each of two checkpoints. Between them the clock jumps by more than a key's life. */
async function recordEdges(project, data) {
  const sources = Object.fromEntries(
    readdirSync(EDGES).map((name) => [name, readFileSync(join(EDGES, name), 'utf8')]),
  );
  const { now } = Date;
  let node = await start(project, data, sources, EDGE_GROUPS);
  const retries = await workEdges(node, 'first');
  for (const group of EDGE_GROUPS) await node.checkpoint(group);
  Date.now = () => now() + WEEK_MS;
  retries.push(...(await workEdges(node, 'second')));
  await node.close();
  rmSync(join(data, '.lock'));

  cpSync(data, join(project, 'copy'), { recursive: true });
  node = await start(project, join(project, 'copy'), sources, EDGE_GROUPS);
  const afterwards = [];
  for (const request of [{ path: '/notes' }, { group: 'mill', method: 'grind', args: [300_000] }])
    afterwards.push({ ...request, reply: await put(node.url, request) });
  await node.close();
  const time = Date.now();
  Date.now = now;
  return { time, engine: engineId(), sources, retries, afterwards };
}

/** Each fills a data folder, and gives what the tests expect of it. */
const RECORDERS = {
  serial: (project, data) => recordOffice('serial', project, data),
  concurrent: (project, data) => recordOffice('concurrent', project, data),
  edges: recordEdges,
};

const name = process.argv[2] ?? JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8')).version;
const target = join(ROOT, 'test/recorded', name);
const missing = Object.keys(RECORDERS).filter((kind) => !existsSync(join(target, kind)));
assert(
  missing.length > 0,
  `${target} is there already, and every later version must still pass it. Give another name.`,
);
for (const kind of missing) {
  const project = realpathSync(mkdtempSync(join(tmpdir(), 'lockstep-record-')));
  try {
    const made = join(project, 'made');
    const expected = await RECORDERS[kind](project, join(made, 'data'));
    writeFileSync(join(made, 'expected.json'), `${JSON.stringify(expected, undefined, 1)}\n`);
    refusePaths(made, [project, ROOT, `${homedir()}/`, `${tmpdir()}/`]);
    cpSync(made, join(target, kind), { recursive: true });
    console.log(`Recorded ${join(target, kind)}.`);
  } finally {
    rmSync(project, { recursive: true, force: true });
  }
}
