// Drives Node's real inspector, as DevTools and VS Code do.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import {
  generatedPositionFor,
  LEAST_UPPER_BOUND,
  originalPositionFor,
  TraceMap,
} from '@jridgewell/trace-mapping';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { debuggable } from '../../src/node/replay/source-map.js';
import { buildBundle } from '../../src/realm/bundle/build.js';
import { folder } from '../support/files.js';
import { CLI, launch } from '../support/process.js';
import { positionOf, workshop } from './support.js';

const TILL = `interface Sale {
  cents: number;
}

export default class Till {
  #total = 0;

  async ring({ cents }: Sale): Promise<number> {
    const taxed: number = cents * 2;
    await new Promise((resolve) => setTimeout(resolve, 1));
    this.#total += taxed;
    return this.#total;
  }

  fail(): never {
    throw new Error('Its stack is part of the reply.');
  }
}
`;
const LINE = TILL.split('\n').findIndex((line) => line.includes('+= taxed')) + 1;
const { cwd, start } = workshop({ 'my café/till.ts': TILL });
const FILE = join(cwd, 'my café/till.ts');
let resumedAt: number;

beforeAll(async () => {
  const node = await start(['my café/till.ts']);
  await node.group('till').ring({ cents: 10 });
  await expect(node.group('till').fail()).rejects.toThrow();
  await node.group('till').ring({ cents: 21 });
  resumedAt = positionOf(node, 'till');
  await node.group('till').ring({ cents: 5 });
  await node.close();
});

/** Node 20 has a WebSocket only behind a flag, so a small process relays the messages. */
const RELAY = `const socket = new WebSocket(process.argv[1]);
  socket.onopen = () => (process.on('message', (text) => socket.send(text)), process.send('{}'));
  socket.onmessage = ({ data }) => process.send(data);`;

async function attach(nodeFlag: string, args: string[]) {
  const replay = launch([nodeFlag, CLI, 'replay', 'data', ...args], cwd);
  const url = await replay.printed(/(ws:\S+)\n/);
  const flags = 'WebSocket' in globalThis ? [] : ['--experimental-websocket'];
  const relay = spawn(process.execPath, [...flags, '-e', RELAY, url], {
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
  });
  onTestFinished(() => void relay.kill());
  const messages = [];
  relay.on('message', (text: string) => messages.push(JSON.parse(text)));
  await once(relay, 'message');
  const take = async (isWanted: (message) => boolean) => {
    while (!messages.some(isWanted)) await once(relay, 'message');
    return messages.splice(messages.findIndex(isWanted), 1)[0];
  };
  let ids = 0;
  const send = async (method: string, params = {}) => {
    const id = ++ids;
    relay.send(JSON.stringify({ id, method, params }));
    const { result, error } = await take((message) => message.id === id);
    if (error) throw new Error(error.message);
    return result;
  };
  await send('Runtime.enable');
  await send('Debugger.enable');
  await send('Debugger.setAsyncCallStackDepth', { maxDepth: 32 });
  await send('Runtime.runIfWaitingForDebugger');
  return {
    send,
    paused: async () => (await take(({ method }) => method === 'Debugger.paused')).params.callFrames[0],
    async script() {
      const { params } = await take(({ params }) => params?.url?.startsWith('lockstep://replay/'));
      const map = new TraceMap(Buffer.from(params.sourceMapURL.split(',')[1], 'base64').toString());
      return { url: params.url, map };
    },
    read: async ({ callFrameId }, expression: string) =>
      (await send('Debugger.evaluateOnCallFrame', { callFrameId, expression })).result.value,
    async finish() {
      await send('Debugger.resume');
      await replay.printed(/(Waiting for the debugger to disconnect)/);
      relay.kill();
      return { code: await replay.exited, output: replay.output };
    },
  };
}

const placeOf = (map: TraceMap, { location }) =>
  originalPositionFor(map, { line: location.lineNumber + 1, column: location.columnNumber });

test('under --inspect-brk, a breakpoint on a line of the TypeScript file is hit, and shows a local variable', async () => {
  const debug = await attach('--inspect-brk=127.0.0.1:0', []);
  await debug.paused();
  await debug.send('Debugger.resume');
  await debug.paused();
  const { url, map } = await debug.script();
  const source = pathToFileURL(FILE).href;
  const { line, column } = generatedPositionFor(map, {
    source,
    line: LINE,
    column: 0,
    bias: LEAST_UPPER_BOUND,
  });
  await debug.send('Debugger.setBreakpointByUrl', { url, lineNumber: line! - 1, columnNumber: column });
  const seen = [];
  for (let hits = 0; hits < 3; hits++) {
    await debug.send('Debugger.resume');
    const frame = await debug.paused();
    expect(placeOf(map, frame)).toMatchObject({ source, line: LINE });
    seen.push(await debug.read(frame, '`${taxed} ${this.#total}`'));
  }
  expect(seen).toEqual(['20 0', '42 20', '10 62']);
  expect(await debug.finish()).toEqual({ code: 0, output: expect.stringContaining('till: ok.') });
});

test('--break-at pauses only in that entry, and shows the recorded text of a file that has changed', async () => {
  writeFileSync(FILE, `// A new line.\n${TILL}`);
  const debug = await attach('--inspect-port=127.0.0.1:0', ['--break-at', String(resumedAt)]);
  const [frame, { map }] = [await debug.paused(), await debug.script()];
  const { source, line } = placeOf(map, frame);
  expect([source, line]).toEqual([expect.stringMatching(/^lockstep:\/\/replay\/till\/\w+\/till\.ts$/), LINE]);
  expect(map.sourcesContent![map.resolvedSources.indexOf(source!)]).toBe(TILL);
  expect(await debug.read(frame, 'taxed')).toBe(42);
  expect(await debug.finish()).toEqual({
    code: 0,
    output: expect.stringMatching(/Not found here as recorded: till\.ts[^]*#total: 62/),
  });
});

test('code that was stored without its sources is mapped only to files that still build to it', async () => {
  const [same, edited] = [folder({ 'src/till.ts': TILL }), folder({ 'till.ts': `\n${TILL}` })];
  const { sources, ...stored } = await buildBundle(join(same, 'src/till.ts'));
  const warnings: string[] = [];
  const found = await debuggable(stored, 'till', same, (text) => warnings.push(text));
  expect([found.sources, found.code.includes('sourceMappingURL'), warnings]).toEqual([sources, true, []]);
  const lost = await debuggable(stored, 'till', edited, (text) => warnings.push(text));
  expect(lost.code).not.toContain('sourceMappingURL');
  expect(warnings).toEqual([expect.stringContaining('shows it as JavaScript')]);
});
