// How long `checkLinearizable` takes on seeded histories from 50 clients. Run alone: node bench/linearizability.js
import { fileURLToPath } from 'node:url';
import { checkLinearizable } from 'lockstep/testing';

const CLIENTS = 50;
const OPERATIONS = 3000;
const SEEDS = [1, 2, 3];
const MAX_STEPS = 15_000_000;

function seeded(seed) {
  let state = Math.imul(seed, 0x9e3779b1) | 1;
  return () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
}

// A workload's `run` gives an operation's output and the next state. Every read has `op: 'read'`.
const register = (values) => ({
  init: () => 0,
  input(pick, id) {
    if (values === Infinity) return pick(2) ? { op: 'read' } : { op: 'write', to: id + 1 };
    const [from, to] = [pick(values), pick(values)];
    return [{ op: 'read' }, { op: 'write', to }, { op: 'swap', from, to }][pick(3)];
  },
  run(state, { op, from, to }) {
    if (op === 'read') return [state, state];
    return op === 'write' || state === from ? [true, to] : [false, state];
  },
  spoil: () => -1,
});

const counter = {
  init: () => 0,
  input: (pick) => (pick(3) ? { op: 'add', amount: 1 + pick(3) } : { op: 'read' }),
  run: (state, { amount = 0 }) => [state + amount, state + amount],
  spoil: (output) => output >> 1,
};

const store = (keys) => ({
  init: () => '',
  partition: ({ key }) => key,
  input(pick, id) {
    const op = pick(10) === 0 ? 'put' : pick(2) ? 'append' : 'read';
    return op === 'read' ? { op, key: pick(keys) } : { op, key: pick(keys), text: `<${id}>` };
  },
  run: (state, { op, text }) => (op === 'read' ? [state, state] : [true, op === 'put' ? text : state + text]),
  spoil: (output) => `${output}<lost>`,
});

const bank = {
  init: () => [100, 100, 100, 100, 100],
  input: (pick) =>
    pick(3) ? { op: 'move', from: pick(5), to: pick(5), amount: 1 + pick(20) } : { op: 'read' },
  run(state, { op, from, to, amount }) {
    if (op === 'read') return [state.join(), state];
    if (state[from] < amount) return ['refused', state];
    const next = state.slice();
    next[from] -= amount;
    next[to] += amount;
    return [`${next[from]} ${next[to]}`, next];
  },
  spoil: (output) => `1${output}`,
};

export const WORKLOADS = {
  'register, 5 values, with swaps': register(5),
  'register, unique values': register(Infinity),
  counter,
  'appends, 10 keys': store(10),
  'appends, 1 key': store(1),
  'bank, 5 accounts': bank,
};

export const modelOf = ({ init, partition, run }) => ({
  init,
  partition,
  step(state, input, output) {
    const [expected, next] = run(state, input);
    return [output === undefined || output === expected, next];
  },
});

/** Each client calls without pause. A call takes effect at a random moment, and half of the unknown ones never. */
export function record(workload, seed, unknownShare, clients = CLIENTS, operations = OPERATIONS) {
  const random = seeded(seed);
  const pick = (count) => Math.floor(random() * count);
  const clocks = Array.from({ length: clients }, random);
  const history = Array.from({ length: operations }, (_, id) => {
    const client = clocks.indexOf(Math.min(...clocks));
    const call = clocks[client];
    const effect = call - Math.log(random());
    clocks[client] = effect - Math.log(random());
    return {
      client,
      input: workload.input(pick, id),
      output: undefined,
      call,
      effect,
      return: clocks[client],
    };
  });
  const states = new Map();
  const hint = [];
  for (const index of [...history.keys()].sort((a, b) => history[a].effect - history[b].effect)) {
    const operation = history[index];
    const isUnknown = random() < unknownShare;
    if (isUnknown) operation.return = Infinity;
    if (isUnknown && pick(2)) continue;
    const key = workload.partition?.(operation.input);
    const [output, next] = workload.run(states.get(key) ?? workload.init(), operation.input);
    states.set(key, next);
    hint.push(index);
    if (!isUnknown) operation.output = output;
  }
  return { history, hint };
}

/** Gives one read, half way through, an output that it can't have had. */
export function spoiled(workload, history) {
  const isRead = ({ input, output }) => input.op === 'read' && output !== undefined;
  const index = history.findIndex((operation, at) => at >= history.length / 2 && isRead(operation));
  return history.with(index, { ...history[index], output: workload.spoil(history[index].output) });
}

function measure(workload, unknownShare, kind) {
  const times = [];
  for (const seed of SEEDS) {
    const { history, hint } = record(workload, seed, unknownShare);
    const checked = kind === 'illegal' ? spoiled(workload, history) : history;
    const options = { timeoutMs: Infinity, maxSteps: MAX_STEPS, hint: kind === 'hinted' ? hint : undefined };
    const start = process.cpuUsage();
    const { verdict } = checkLinearizable(modelOf(workload), checked, options);
    if (verdict === 'unknown') return `${kind} no verdict on seed ${seed}`;
    if (verdict !== (kind === 'illegal' ? 'illegal' : 'ok'))
      throw new Error(`A ${kind} history was ${verdict}.`);
    const { user, system } = process.cpuUsage(start);
    times.push(Math.round((user + system) / 1000));
  }
  return `${kind} ${Math.min(...times)} to ${Math.max(...times)}`;
}

export default function linearizability() {
  console.log(
    `\nProcessor milliseconds to check ${OPERATIONS} operations from ${CLIENTS} clients, over ${SEEDS.length} seeds`,
  );
  for (const [name, workload] of Object.entries(WORKLOADS)) {
    for (const share of [0, 0.02]) {
      const figures = ['hinted', 'legal', 'illegal'].map((kind) => measure(workload, share, kind));
      console.log(`  ${name}, ${100 * share}% unknown: ${figures.join(', ')}`);
    }
  }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) linearizability();
