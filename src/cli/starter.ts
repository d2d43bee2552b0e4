/** What `lockstep init` writes. It works in a package of either module type. */

export const SERVICE_FILE = 'counter.ts';
const SCENARIO_FILE = 'counter.scenario.ts';

const SERVICE = `/** An ordinary class. Its fields outlast crashes and edits, and each public method can be called. */
export default class Counter {
  #counts = new Map<string, number>();

  async add(name: string, amount: number) {
    if (!Number.isSafeInteger(amount)) throw new RangeError('The amount must be a whole number.');
    const count = (this.#counts.get(name) ?? 0) + amount;
    this.#counts.set(name, count);
    return { count, receipt: crypto.randomUUID(), at: new Date() };
  }

  async total() {
    return [...this.#counts.values()].reduce((sum, count) => sum + count, 0);
  }
}
`;

const SCENARIO = `// \`lockstep test\` runs this under simulated crashes, power loss and partitions, once for each seed.
import type { Scenario } from 'lockstep/testing';
import type Counter from './counter.js';

export default {
  services: ['${SERVICE_FILE}'],
  workload: ({ counter }, { pick, integer }) => counter.add(pick(['ann', 'bob']), integer(1, 9)),
  invariants: {
    async 'nothing is lost, and nothing counts twice'({ counter }, history) {
      const added = (outcome: string) =>
        history
          .filter((call) => call.method === 'add' && call.outcome === outcome)
          .reduce((sum, call) => sum + Number(call.args[1]), 0);
      // A call whose caller gave up may or may not have run.
      const total = await counter.total();
      return total >= added('ok') && total <= added('ok') + added('unknown');
    },
  },
} satisfies Scenario<{ counter: Counter }>;
`;

const TSCONFIG = `{
  "compilerOptions": {
    "target": "es2022",
    "lib": ["es2023"],
    "module": "preserve",
    "types": ["node"],
    "strict": true,
    "skipLibCheck": true,
    "noEmit": true
  }
}
`;

export const FILES: Readonly<Record<string, string>> = {
  [SERVICE_FILE]: SERVICE,
  [SCENARIO_FILE]: SCENARIO,
  'lockstep.config.json': `{\n  "services": ["${SERVICE_FILE}"]\n}\n`,
  'tsconfig.json': TSCONFIG,
};

export const SCRIPTS = {
  start: 'lockstep run',
  dev: 'lockstep run --watch',
  test: `lockstep test ${SCENARIO_FILE}`,
  chaos: `lockstep chaos ${SCENARIO_FILE}`,
  typecheck: 'tsc --noEmit',
} as const;

export const TOOLS = ['@types/node', 'typescript'];
export const IGNORED = ['node_modules/', '.lockstep/', 'lockstep-failures/'];
