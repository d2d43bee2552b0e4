import fc from 'fast-check';
import { SOAK } from './scale.js';

// Fixed in CI. A soak draws a new seed, which fast-check prints on failure; SEED=N repeats that run.
const seed = process.env.SEED ? Number(process.env.SEED) : SOAK ? Date.now() : 7400;
fc.configureGlobal({ seed });
