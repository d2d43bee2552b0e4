// `lockstep/testing`: fault injection, the linearizability checker, and a node for unit tests.
export { SimulationFailure } from './testing/failure.js';
export type { Fault } from './testing/faults.js';
export { type InMemoryNode, type InMemoryOptions, startInMemory } from './testing/in-memory.js';
export { checkLinearizable } from './testing/linearizability/check.js';
export type { CheckOptions, CheckResult, Model, Operation } from './testing/linearizability/check.js';
export type { Plan } from './testing/plan.js';
export type { CallInput, CallRecord, Scenario } from './testing/scenario.js';
export { simulate, type SimulateOptions } from './testing/simulate.js';
export type { Summary } from './testing/summary.js';
