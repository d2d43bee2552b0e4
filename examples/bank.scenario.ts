// `npx lockstep test examples/bank.scenario.ts`, or `npx lockstep chaos examples/bank.scenario.ts`
import type { CallInput, Model, Scenario } from 'lockstep/testing';
import type Bank from './bank.js';

const ACCOUNTS = ['ann', 'bob', 'cy'];
type Balances = Readonly<Record<string, number>>;

/** The bank as it should be. An output is undefined if its caller never learnt it. */
const model: Model<Balances, CallInput, unknown> = {
  init: () => ({ ann: 0, bob: 0, cy: 0 }),
  step(before, { method, args }, output) {
    const [account, cents] = [args[0] as string, args.at(-1) as number];
    const fits = (isRight: boolean) => output === undefined || isRight;
    if (method === 'balance') return [fits(output === String(before[account])), before];
    if (method === 'deposit') {
      const after = { ...before, [account]: before[account] + cents };
      return [fits((output as { balance?: string })?.balance === String(after[account])), after];
    }
    if (before[account] < cents) return [fits(output instanceof Error), before];
    const [to, less] = [args[1] as string, { ...before, [account]: before[account] - cents }];
    return [!(output instanceof Error), { ...less, [to]: less[to] + cents }];
  },
};

export default {
  services: [new URL('bank.ts', import.meta.url)],
  workload: {
    deposit: ({ bank }, { pick, integer }) => bank.deposit(pick(ACCOUNTS), integer(1, 100)),
    transfer: ({ bank }, { pick, integer }) => bank.transfer(pick(ACCOUNTS), pick(ACCOUNTS), integer(1, 100)),
    balance: ({ bank }, { pick }) => bank.balance(pick(ACCOUNTS)),
  },
  model,
} satisfies Scenario<{ bank: Bank }>;
