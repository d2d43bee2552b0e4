import { randomBytes } from 'node:crypto';
import type { Clock, Entropy } from '../base/environment.js';
import { webClock } from './web.js';

export const realClock: Clock = { ...webClock, soon: (callback) => void setImmediate(callback) };

export const realEntropy: Entropy = { bytes: (count) => randomBytes(count) };
