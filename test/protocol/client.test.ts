import fc from 'fast-check';
import { expect, test } from 'vitest';
import { failure } from '../../src/base/reply.js';
import { realClock } from '../../src/platform/system.js';
import type { Transport } from '../../src/protocol/backend.js';
import { TransportClient } from '../../src/protocol/client/client.js';
import type Ledger from '../services/ledger.js';
import { inlineNode } from '../support/inline.js';
import { runs } from '../support/scale.js';
import { programAt } from '../support/world.js';

const ledger = await programAt('test/services/ledger.ts');
const broken = failure('interrupted', 'The connection broke.');
const hasty = { after: (ms, callback) => realClock.after(ms < 1000 ? 0 : ms, callback) };

/** A client whose calls go through `call`, and whose sessions go straight to the node. */
function through(domain: Transport, call: Transport['call'], clock = hasty) {
  const [openSession, closeSession] = [domain.openSession.bind(domain), domain.closeSession.bind(domain)];
  return new TransportClient({ call, openSession, closeSession }, clock);
}

test('with requests and replies lost and repeated, every call runs once and gets its own reply', async () => {
  const fault = fc.constantFrom('none', 'refuse', 'lose request', 'lose reply', 'repeat', 'arrive late');
  await fc.assert(
    fc.asyncProperty(fc.array(fault, { minLength: 10, maxLength: 60 }), async (faults) => {
      const node = await inlineNode({ ledger }, { replicas: 1 });
      const late: (() => void)[] = [];
      const client = through(node.domain, (call, onReply) => {
        const kind = faults.pop();
        if (kind === 'refuse') return void onReply(failure('unavailable', 'Not now.'));
        if (kind === 'arrive late') late.push(() => node.domain.call(call, () => undefined));
        if (kind === 'lose request' || kind === 'arrive late') return void onReply(broken);
        if (kind === 'repeat') node.domain.call(call, () => undefined);
        return node.domain.call(call, (reply) => onReply(kind === 'lose reply' ? broken : reply));
      });
      const service = client.group<Ledger>('ledger');
      const caller = async (name) => [await service.add(`${name}1`), await service.add(`${name}2`, 1)];
      const replies = (await Promise.all([...'abcd'].map(caller))).flat();
      for (const arrive of late) arrive();
      expect(await service.entries()).toEqual(replies.sort((a, b) => a.index - b.index));
      await node.crash();
    }),
    { numRuns: runs(20) },
  );
});

test('calls made together keep their order, also while the session opens', async () => {
  const service = (await inlineNode({ ledger })).group<Ledger>('ledger');
  const replies = await Promise.all(Array.from({ length: 50 }, (_, n) => service.add(`${n}`)));
  expect(replies.map(({ index }) => index)).toEqual([...replies.keys()]);
});

test('a new call on an expired session opens another, but a retry on one is refused', async () => {
  const { domain } = await inlineNode({ ledger });
  const script = ['expire first', 'send', 'expire after', 'send', 'send', 'send'];
  const client = through(domain, (call, onReply) => {
    const step = script.shift();
    const expire = (then: () => void) => domain.closeSession('ledger', call.identity['session'], then);
    if (step === 'expire first') return expire(() => domain.call(call, onReply));
    return domain.call(call, step === 'expire after' ? () => expire(() => onReply(broken)) : onReply);
  });
  const service = client.group<Ledger>('ledger');
  await service.add('new');
  await expect(service.add('retried')).rejects.toMatchObject({ code: 'session-expired', outcome: 'unknown' });
  expect((await service.entries()).map(({ id }) => id)).toEqual(['new', 'retried']);
});

test('a deadline says whether the call may have run', async () => {
  const { domain } = await inlineNode({ ledger });
  let options = {};
  const outcomeWith = (...replies) => {
    const client = through(
      domain,
      (_, onReply) => void (replies[0] && onReply(replies.length > 1 ? replies.shift() : replies[0])),
      realClock,
    );
    return client
      .group<Ledger>('ledger', { timeoutMs: 200, ...options })
      .add('a')
      .catch((error) => [error.code, error.outcome]);
  };
  const refused = failure('overloaded', 'Busy.');
  expect(await outcomeWith(refused)).toEqual(['timeout', 'not-executed']);
  expect(await outcomeWith(broken, refused)).toEqual(['timeout', 'unknown']);
  expect(await outcomeWith()).toEqual(['timeout', 'unknown']);
  expect(await outcomeWith(broken, failure('unknown-group', 'Gone.'))).toEqual(['unknown-group', 'unknown']);
  options = { idempotencyKey: 'perhaps used before' };
  expect(await outcomeWith(refused)).toEqual(['timeout', 'unknown']);
});

test('a signal ends the waiting, and one that is already aborted sends nothing', async () => {
  const node = await inlineNode({ ledger });
  const controller = new AbortController();
  const service = node.group<Ledger>('ledger', { signal: controller.signal });
  await service.echo(1);
  const sent = service.add('sent', 10);
  controller.abort('enough');
  await expect(sent).rejects.toMatchObject({ code: 'aborted', outcome: 'unknown', cause: 'enough' });
  await expect(service.add('unsent')).rejects.toMatchObject({ code: 'aborted', outcome: 'not-executed' });
  expect((await node.group<Ledger>('ledger').entries()).map(({ id }) => id)).toEqual(['sent']);
});

test('bad arguments and options are refused before anything is sent', async () => {
  const node = await inlineNode({ ledger });
  const service = node.group<Ledger>('ledger');
  await expect(service.echo({ callback() {} })).rejects.toMatchObject({
    outcome: 'not-executed',
    message: expect.stringContaining('arguments[0].callback'),
  });
  await expect(service.echo('x'.repeat(2 ** 20))).rejects.toMatchObject({ code: 'too-large' });
  expect(() => node.group('ledger', { timeoutMs: -1 })).toThrow('timeoutMs must be');
  expect(() => node.group('ledger', { idempotencyKey: 'a\nb' })).toThrow('printable ASCII');
  expect(await Promise.resolve(service)).toBe(service);
  expect(node.status().position).toBe(1);
});
