// `lockstep/testing`: tools for testing a service.
export { checkLinearizable } from './testing/linearizability/check.js';
export type { CheckOptions, CheckResult, Model, Operation } from './testing/linearizability/check.js';
