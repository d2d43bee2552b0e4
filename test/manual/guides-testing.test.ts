// The guides to testing, followed as a reader would follow them. Only the seeds are fewer, and the load is shorter.
import { copyFileSync, existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { commandsIn, snippet } from './pages.js';
import { readerOf } from './reader.js';

const [GUIDE, COMMANDS] = ['docs/testing.md', 'docs/test-commands.md'];
const SLOW = { timeout: 300_000 };
const VITEST = 'npx vitest run';

const SHOP = {
  'cards.ts':
    "'use effects'; export async function charge(card: string, cents: number) { throw new Error('Real.'); }",
  'shop.ts': `import { charge } from './cards.js';
    export default class {
      #sold = 0;
      async buy() {
        const { rate } = await (await fetch('http://localhost/rate')).json();
        await charge('visa', 100 * rate);
        return ++this.#sold;
      }
      sold() { return this.#sold; }
    }`,
};

async function readerWithSeats(page: string) {
  const reader = await readerOf(page);
  for (const name of ['seats.ts', 'payments.ts']) reader.save(name, undefined, GUIDE);
  await reader.type('export PATH="$PATH:$PWD/tools" NO_COLOR=1');
  const write = (name: string, text: string) => writeFileSync(join(reader.cwd, name), text);
  const fixed = snippet(GUIDE, '// seats.ts').replace(/static lockstep.*/, snippet(GUIDE, 'threads:').trim());
  return {
    ...reader,
    write,
    fix: () => write('seats.ts', fixed),
    /** Resolves to the output of a command that has to exit with 1. */
    fails: (line: string) =>
      reader.type(line).then(
        (output) => Promise.reject(new Error(`${line} passed:\n${output}`)),
        ({ message }: Error) => (expect(message).toContain(`${line} exited with 1:`), message),
      ),
  };
}

/** Without the layout, and the times and the hash, which any change of the simulator shifts. */
const gist = (text: string) => text.replace(/[\d.]+ ms|-[\da-f]{6}\./g, '').replace(/\s+/g, ' ');
const fieldIn = (output: string, name: string) => new RegExp(`^${name}: +(.*)`, 'm').exec(output)![1];

test('from a class to a fix', SLOW, async () => {
  const reader = await readerWithSeats(GUIDE);
  await reader.type(`mkdir tools && ln -s ../node_modules/vitest/vitest.mjs tools/vitest`);
  reader.save('seats.test.ts');
  const found = await reader.fails(VITEST);
  for (const part of snippet(GUIDE, 'SimulationFailure').split('…'))
    expect(gist(found)).toContain(gist(part).trim());
  expect(existsSync(join(reader.cwd, fieldIn(found, 'Timeline')))).toBe(true);

  const testWith = (options: string) =>
    `import { readFileSync } from 'node:fs';\n${snippet(GUIDE, '// seats.test.ts').replace(/^ +workload.*\n/m, (line) => line + options)}`;
  copyFileSync(join(reader.cwd, fieldIn(found, 'Plan')), join(reader.cwd, 'race.json'));
  reader.write('race.test.ts', testWith(snippet(GUIDE, 'race.json')));
  expect(await reader.fails(`${VITEST} race.test.ts`)).toContain('The run has 2 steps');

  reader.fix();
  const options = [snippet(GUIDE, 'each seat is paid for once'), snippet(GUIDE, "when: 'executed'")];
  reader.write('seats.test.ts', testWith(`seeds: 3,\n${options.join('')}`));
  expect(await reader.type(`${VITEST} --no-isolate --maxWorkers 1`)).toMatch(/Tests +2 passed/);
});

test('fakes for effects', async () => {
  const before = `import { currentEffect } from 'lockstep/service'; import { simulate } from 'lockstep/testing';
    const { calls } = await simulate({ services: ['shop.ts'], seeds: 2, operations: 20, workload: ({ shop }) => shop.buy(),`;
  const reader = await readerOf(GUIDE, SHOP);
  expect(await reader.run('const charges', before, '}); console.log(calls.ok > 0);')).toMatch(/^true$/m);
});

test('the test commands', SLOW, async () => {
  const reader = await readerWithSeats(COMMANDS);
  reader.save('scenario.ts');
  const [simulated, real] = commandsIn(snippet(COMMANDS, 'npx lockstep test'));
  const found = await reader.fails(simulated);
  expect(found).toContain('Seed 1 fails the check of linearizability');
  const replay = fieldIn(found, 'Replay');

  reader.fix();
  expect(await reader.type(replay)).toContain('1 seed passed');
  expect(await reader.type(simulated.replace(/\d+$/, '3'))).toContain('3 seeds passed');
  expect(await reader.type(real.replace(/\d+$/, '1'))).toContain('1 second of load from 16 clients');
});
