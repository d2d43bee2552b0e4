// `npx lockstep test examples/naming/scenario.ts`, or `npx lockstep chaos examples/naming/scenario.ts`
import { type default as Naming, isNamingError } from 'lockstep/naming';
import type { CallInput, Model, Scenario } from 'lockstep/testing';
import type Greeter from './greeter.js';
import type { Registration } from './greeter.js';

const NAMES = ['a', 'b', 'a/x', 'a/y', 'a/__proto__', 'a/x/é', 'b/x'];
const CONTEXTS = ['', 'a', 'b', 'a/x'];
const CONTEXT = 'context';

/** Each whole name, with its value or `CONTEXT`. */
type Names = Readonly<Record<string, unknown>>;
type Expected = [answer: unknown, after?: Names];

const parentOf = (name: string) => name.split('/').slice(0, -1).join('/');
const childrenOf = (names: Names, name: string) =>
  Object.keys(names).filter((each) => each !== '' && parentOf(each) === name);

/** The refusal for a name that should be a context. */
function blocked(names: Names, name: string): string | undefined {
  if (names[name] === CONTEXT) return undefined;
  return blocked(names, parentOf(name)) ?? (name in names ? 'not-a-context' : 'not-found');
}

function page(names: Names, name: string, { after = '', limit = 100 }: { after?: string; limit?: number }) {
  const rest = childrenOf(names, name)
    .sort()
    .map((each) => ({ name: each.split('/').at(-1)!, kind: names[each] === CONTEXT ? CONTEXT : 'value' }))
    .filter((entry) => entry.name > after);
  return { entries: rest.slice(0, limit), next: rest.length > limit ? rest[limit - 1].name : null };
}

/** The naming service as it should be, written the slow way. A refusal is given as its code. */
function expected(names: Names, { method, args }: CallInput): Expected {
  const [name, value] = args as [string, never];
  const { [name]: old, ...without } = names;
  const refusal = blocked(names, ['list', 'removeContext'].includes(method) ? name : parentOf(name));
  if (refusal !== undefined) return [refusal];
  if (method === 'list') return [page(names, name, value)];
  if (method === 'removeContext')
    return childrenOf(names, name).length > 0 ? ['not-empty'] : [undefined, without];
  if (method === 'bind' || method === 'createContext')
    return name in names ? ['already-bound'] : [undefined, { ...names, [name]: value ?? CONTEXT }];
  if (old === CONTEXT) return ['is-a-context'];
  if (method === 'rebind') return [name in names, { ...names, [name]: value }];
  if (!(name in names)) return ['not-found'];
  return method === 'resolve' ? [old] : [undefined, without];
}

const model: Model<Names, CallInput, unknown> = {
  init: () => ({ '': CONTEXT, services: CONTEXT }),
  key: (names) => JSON.stringify(Object.entries(names).sort()),
  partition: ({ group }) => group,
  step(names, input, output) {
    if (input.group !== 'naming' || input.args[0] === 'services/greeter') return [true, names];
    const [answer, after = names] = expected(names, input);
    const got = isNamingError(output) ? output.cause.code : output;
    return [output === undefined || JSON.stringify(got) === JSON.stringify(answer), after];
  },
};

export default {
  services: [new URL('naming.ts', import.meta.url), new URL('greeter.ts', import.meta.url)],
  workload: {
    bindFree: ({ naming }, { pick, history }) => naming.bind(pick(NAMES), history.length),
    rebind: ({ naming }, { pick, history }) => naming.rebind(pick(NAMES), history.length),
    resolve: ({ naming }, { pick }) => naming.resolve(pick(NAMES)),
    unbind: ({ naming }, { pick }) => naming.unbind(pick(NAMES)),
    createContext: ({ naming }, { pick }) => naming.createContext(pick(CONTEXTS.slice(1))),
    removeContext: ({ naming }, { pick }) => naming.removeContext(pick(CONTEXTS.slice(1))),
    async list({ naming }, { pick, integer }) {
      const [context, limit] = [pick(CONTEXTS), integer(1, 2)];
      let { next } = await naming.list(context, { limit });
      while (next !== null) ({ next } = await naming.list(context, { limit, after: next }));
    },
    async greet(groups) {
      const { group } = (await groups.naming.resolve('services/greeter')) as Registration;
      await groups[group as 'greeter'].greet('ann');
    },
  },
  model,
  invariants: {
    'the greeter has registered once': async ({ naming, greeter }) =>
      (await naming.list('services')).entries.length === 1 && !(await greeter.replacedAnother()),
  },
} satisfies Scenario<{ naming: Naming; greeter: Greeter }>;
