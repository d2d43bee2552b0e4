import { randomBytes } from 'node:crypto';
import type { Clock, Entropy } from '../base/environment.js';
import { backgroundTimers, webClock } from './web.js';

export const realClock: Clock = { ...webClock, soon: (callback) => void setImmediate(callback) };

export const backgroundClock: Clock = { ...realClock, ...backgroundTimers };

export const realEntropy: Entropy = { bytes: (count) => randomBytes(count) };
