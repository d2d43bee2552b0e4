import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { folder, ROOT } from '../support/files.js';
import { launch } from '../support/process.js';
import { read, snippet } from './pages.js';

test("the manual's examples type-check against the built package, and mistakes do not", async () => {
  const compilerOptions = {
    strict: true,
    noEmit: true,
    module: 'nodenext',
    target: 'es2022',
    lib: ['es2022', 'dom'],
    types: [],
  };
  const cwd = folder({
    'package.json': '{ "type": "module" }',
    'tsconfig.json': JSON.stringify({ compilerOptions }),
    'bank.ts': read('examples/bank.ts'),
    'counter.ts': snippet('README.md', 'class Counter'),
    'client.ts': snippet('README.md', 'connect('),
    'embed.ts': snippet('docs/running.md', 'startNode'),
    'auction.ts': snippet('docs/services.md', 'class Auction'),
    'options.ts': snippet('docs/services.md', 'static lockstep'),
    'simulation.ts': snippet('README.md', 'simulate<'),
    'names.ts': snippet('docs/naming.md', 'connect('),
    'greeter.ts': snippet('docs/naming.md', 'class Greeter'),
    'effects/payments.ts': `declare const process: { env: Record<string, string> };${snippet('docs/effects.md', 'function charge')}`,
    'effects/shop.ts': snippet('docs/effects.md', 'class Shop'),
    'seats/guide.ts': snippet('docs/testing.md', 'class Seats'),
    ...Object.fromEntries(
      [
        'bank.scenario.ts',
        'seats/scenario.ts',
        'seats/seats.ts',
        'seats/payments.ts',
        'naming/naming.ts',
        'naming/greeter.ts',
        'naming/scenario.ts',
        'leases/leases.ts',
        'leases/scenario.ts',
      ].map((name) => [name, read(`examples/${name}`)]),
    ),
    'mistakes.ts': `import { connect } from 'lockstep/client';
      import { isNamingError } from 'lockstep/naming';
      import { group, oneWay } from 'lockstep/service';
      import { simulate } from 'lockstep/testing';
      import type Auction from './auction.js';
      const auction = connect('').group<Auction>('auction');
      export const best: number = await auction.bid(1);
      export const nested: number = await group<typeof Auction>('auction').bid(1);
      // @ts-expect-error the argument is a number
      await auction.bid('1');
      export const code = (error: unknown) => isNamingError(error, 'full') && (error.cause.code satisfies 'full');
      // @ts-expect-error no such code
      isNamingError(null, 'missing');
      // @ts-expect-error underscored
      await auction._close();
      // @ts-expect-error the workload is typed too
      await simulate<{ auction: Auction }>({ services: [], workload: ({ auction }) => auction.bid('1') });
      // @ts-expect-error a hook
      await auction.onStart();
      // @ts-expect-error nothing comes back
      oneWay<Auction>('auction').bid(1).then();`,
  });
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(ROOT, join(cwd, 'node_modules/lockstep'), 'junction');
  const compiler = launch([join(ROOT, 'node_modules/typescript/bin/tsc')], cwd);
  expect([await compiler.exited, compiler.output]).toEqual([0, '']);
});
