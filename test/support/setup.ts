import fc from 'fast-check';
import { afterAll, vi } from 'vitest';
import { SOAK } from './scale.js';

// Fixed in CI. A soak draws a new seed, which fast-check prints on failure; SEED=N repeats that run.
const seed = process.env.SEED ? Number(process.env.SEED) : SOAK ? Date.now() : 7400;
fc.configureGlobal({ seed });

// The next file runs in this process. It shares the modules of dist and of packages, and gets its own of test/.
afterAll(() => {
  vi.restoreAllMocks().unstubAllEnvs().unstubAllGlobals().useRealTimers().resetModules();
});
