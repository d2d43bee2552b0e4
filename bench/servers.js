// Lockstep and its peers, each in a process of its own on loopback.
import { execFileSync, fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

const WORKERD_VERSION = '1.20261211.1';
const here = (path) => fileURLToPath(new URL(path, import.meta.url));

/** `parse` gives what the server's line of output says of its addresses, if it is the line that does. */
async function started(command, args, parse, stream = 1) {
  const stdio = ['ignore', 'inherit', 'inherit'];
  stdio[stream] = 'pipe';
  const child = spawn(command, args, { stdio });
  const exited = once(child, 'exit');
  for await (const line of createInterface(child.stdio[stream])) {
    const addresses = parse(line);
    if (addresses) return { ...addresses, pid: child.pid, stop: () => (child.kill('SIGKILL'), exited) };
  }
  throw new Error(`${command} ${args.join(' ')} ended before it served.`);
}

export function startLockstep(service, data, properties = {}) {
  const args = [here('serve.js'), here(`services/${service}.js`), data, JSON.stringify(properties)];
  return started(process.execPath, args, JSON.parse);
}

export function startPlain(service) {
  return started(process.execPath, [here('peers/plain.js'), here(`services/${service}.js`)], (url) => ({
    url,
  }));
}

/** It is no dependency of the package, so it gets a folder of its own. */
function workerdBinary() {
  const folder = here(`.peers/workerd-${WORKERD_VERSION}`);
  if (!existsSync(`${folder}/node_modules/workerd`)) {
    const options = ['--prefix', folder, '--no-save', '--ignore-scripts', '--no-audit', '--no-fund'];
    execFileSync('npm', ['install', ...options, `workerd@${WORKERD_VERSION}`], { stdio: ['ignore', 2, 2] });
  }
  return createRequire(`${folder}/`)('workerd').default;
}

export function startWorkerd(data) {
  const args = ['serve', here('peers/workerd.capnp'), `--directory-path=disk=${data}`, '--control-fd=3'];
  return started(workerdBinary(), args, (line) => ({ url: `http://127.0.0.1:${JSON.parse(line).port}` }), 3);
}

/** `run` takes what bench/caller.js does, and resolves to its answer. */
export function startCaller(address, group) {
  const child = fork(here('caller.js'), [address, group]);
  const exited = once(child, 'exit');
  const run = async (load) => {
    child.send(load);
    const [answer] = (await Promise.race([once(child, 'message'), exited.then(() => undefined)])) ?? [];
    if (answer === undefined) throw new Error(`The caller of ${address} has ended.`);
    return answer;
  };
  return { run, stop: () => (child.kill('SIGKILL'), exited) };
}

/** Resolves to the result. */
export async function post(url, args = []) {
  const response = await fetch(url, { method: 'POST', body: args.length > 0 ? JSON.stringify(args) : '' });
  if (!response.ok) throw new Error(`${url}: ${await response.text()}`);
  return response.json();
}

/** Starts each in turn, with those before it at hand. Then gives them to `work`, and ends them. */
export async function withServers(starts, work) {
  const servers = [];
  try {
    for (const start of starts) servers.push(await start(...servers));
    return await work(...servers);
  } finally {
    await Promise.all(servers.map(({ stop }) => stop()));
  }
}
