import { LockstepError } from './errors.js';

export const badOption = (message: string): LockstepError => new LockstepError('bad-option', message);
