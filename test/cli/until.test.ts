import { expect, test } from 'vitest';
import { inProcess } from '../support/command.js';

test.each([
  ...['2030-12-31', '2030-01-31T22:15Z', "'2030-01-31T22:15Z'", '22:15', '10m'].map((time) => [
    'replay data',
    time,
    "is a time. To stop at one, write --until 'time >= new Date(",
  ]),
  ...['4711', '12/31/2030', ''].map((text) => ['replay data', text, 'names nothing that could change']),
  ...['log data', 'restore data new'].flatMap((command) => [
    [command, 'this.count > 5', 'Only `lockstep replay` takes a condition'],
    [command, 'position>=5', 'Only `lockstep replay` takes a condition'],
    [command, '4711', 'For a position, use --to'],
  ]),
  ['restore data new', 'bank=4711', 'For a position, use --to'],
])('%s is told that --until %j is of another kind', async (command, value, advice) => {
  expect(await inProcess([...command.split(' '), '--until', value])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(advice),
  });
});
