/** A state has its limit, and what docs/state.md and docs/upgrading-state.md list under "Limits" is so. */
import { expect, test } from 'vitest';
import { buildBundle } from '../../src/realm/bundle/build.js';
import { buildPrelude } from '../../src/realm/bundle/prelude.js';
import { folder } from '../support/files.js';
import { programOf, Solo, solo } from '../support/realm.js';
import { worldOf } from '../support/world.js';
import { limit } from './page.js';

// Memory that is never touched costs nothing.
test('a checkpoint of too large a state is refused, and one is taken once that has shrunk', async () => {
  const world = await worldOf({
    a: `export default class {
      keep(count, bytes) { this.parts = Array.from({ length: count }, (_, index) => new Uint8Array(bytes).fill(index + 1, -1)); }
      ends() { return this.parts.map((part) => part.at(-1)); }
    }`,
  });
  const most = limit("The service's state in a checkpoint");
  world.ask('a.keep', 16, most / 16);
  expect(world.checkpoint('a')).toMatchObject({
    problem: expect.stringContaining(`at most ${most / 2 ** 30} GiB of state`),
  });
  world.ask('a.keep', 3, 2 ** 20);
  world.restore('a');
  expect(world.ask('a.ends')).toEqual([1, 2, 3]);
});

test('a restore resets the console, makes template strings anew, and puts built-in keys in their first order', async () => {
  const service = await solo(`const strings = () => ((all) => all)\`a\`;
    export default class {
      change() { const { abs } = Math; delete Math.abs; Math.abs = abs; this.kept = strings(); console.group(); }
      look() { console.count(); return [this.kept === strings(), Object.getOwnPropertyNames(Math).at(-1) === 'abs']; }
    }`);
  service.call('change');
  service.call('look');
  const restored = service.restored();
  expect([service.call('look'), service.printed.at(-1)]).toEqual([[true, true], 'info:   default: 2']);
  expect([restored.call('look'), restored.printed.at(-1)]).toEqual([[false, false], 'info: default: 1']);
});

test("a checkpoint fixes the text of an error's stack, unless the service has read it first", async () => {
  const program = await programOf(`export default class {
    make() { this.errors = [new Error('first'), new Error('first')]; this.errors[1].stack; }
    rename() { return this.errors.map((error) => Object.assign(error, { message: 'later' }).stack.split('\\n')[0]); }
  }`);
  const [steady, captured] = [new Solo(program), new Solo(program)];
  for (const service of [steady, captured]) service.call('make');
  captured.save();
  expect(steady.call('rename')).toEqual(['Error: later', 'Error: first']);
  expect(captured.call('rename')).toEqual(['Error: first', 'Error: first']);
});

test('an edit takes effect where a call has set the first value again, and not in a closure that a call made', async () => {
  const version = (fee: number) =>
    programOf(`let fee = ${fee};
      export default class {
        change() { const kept = fee; fee++; fee--; this.old = () => kept; }
        fees() { return [fee, this.old()]; }
      }`);
  const old = new Solo(await version(1));
  old.call('change');
  expect(old.upgraded(await version(2)).call('fees')).toEqual([2, 1]);
});

test('an upgrade warns if the old start-up fails with other times', async () => {
  const version = (fee: number) =>
    programOf(`const FEE = ${fee}; if (new Date().getFullYear() > 2030) throw new Error('expired');
      export default { fee: () => FEE };`);
  const next = new Solo(await version(1)).upgraded(await version(2));
  expect(next.call('fee')).toBe(2);
  expect(next.warnings).toEqual([expect.stringContaining('the old start-up fails with other times')]);
});

test("an upgrade warns of a package's variable that its new version lacks", async () => {
  const version = async (name: string) => {
    const path = folder({
      'a.ts': `export { default } from 'p';`,
      'node_modules/p/index.js': `let ${name} = 0; export default { next: () => ++${name} };`,
    });
    return { prelude: await buildPrelude(), bundle: await buildBundle(`${path}/a.ts`) };
  };
  const old = new Solo(await version('count'));
  old.call('next');
  const next = old.upgraded(await version('total'));
  expect(next.call('next')).toBe(1);
  expect(next.warnings).toEqual([expect.stringMatching(/^count .* is state of p that has no place/)]);
});
