// Records a data folder for each scheduling policy, which test/data/recorded.test.ts holds every later version to.
// Usage: npm run build && node scripts/record.js [NAME]. The set is named after the version, and is never replaced.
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
import { ask, eventsOf, GROUPS } from '../test/data/asking.js';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const SERVICES = join(ROOT, 'test/services/recorded');
const POLICIES = ['serial', 'concurrent'];

function sourcesFor(policy, version) {
  const textOf = (name) =>
    readFileSync(join(SERVICES, name), 'utf8')
      .replace("'POLICY'", `'${policy}'`)
      .replace('VERSION: number = 1', `VERSION: number = ${version}`);
  return Object.fromEntries(readdirSync(SERVICES).map((name) => [name, textOf(name)]));
}

function start(project, data, sources) {
  for (const [name, text] of Object.entries(sources)) writeFileSync(join(project, name), text);
  const services = GROUPS.map((name) => join(project, `${name}.ts`));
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
async function record(policy, project) {
  const [set, sources] = [join(project, 'set'), sourcesFor(policy, 2)];
  const data = join(set, 'data');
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
  const expected = {
    time: Date.now(),
    engine: engineId(),
    code,
    sources,
    retries,
    parked,
    ...(await probe(project, data, sources)),
  };
  writeFileSync(join(set, 'expected.json'), `${JSON.stringify(expected, undefined, 1)}\n`);
  refusePaths(set, [project, ROOT, `${homedir()}/`, `${tmpdir()}/`]);
  return set;
}

const name = process.argv[2] ?? JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8')).version;
const target = join(ROOT, 'test/recorded', name);
assert(
  !existsSync(target),
  `${target} is there already, and every later version must still pass it. Give another name.`,
);
const projects = POLICIES.map(() => realpathSync(mkdtempSync(join(tmpdir(), 'lockstep-record-'))));
try {
  const sets = [];
  for (const [index, policy] of POLICIES.entries()) sets.push(await record(policy, projects[index]));
  for (const [index, policy] of POLICIES.entries())
    cpSync(sets[index], join(target, policy), { recursive: true });
  console.log(`Recorded ${target}.`);
} finally {
  for (const project of projects) rmSync(project, { recursive: true, force: true });
}
