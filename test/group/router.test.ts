import { expect, test } from 'vitest';
import type { Group } from '../../src/group/group.js';
import { Router } from '../../src/group/router.js';
import type { Entry } from '../../src/logging/entries.js';
import { Outbox } from '../../src/replica/outbox.js';

test.each([0, 2000])(
  'a new group does not wait for a call that found none, after calls to %i other unknown names',
  (others) => {
    const [groups, delivered] = [new Map<string, Group>(), [] as Entry[]];
    const [router, outbox] = [new Router(groups, new Set()), new Outbox('a/1', '')];
    const from = { deliver: () => undefined, report: () => undefined };
    let id = 0;
    const call = (group: string) => {
      const send = outbox.add({ id: ++id, group, method: 'add', args: '[]', oneWay: false, ancestry: [] });
      router.route(from, { kind: 'send', ...send });
    };
    for (let n = 0; n < others; n++) call(`made-up ${n}`);
    call('b');
    groups.set('b', { deliver: (entry: Entry) => void delivered.push(entry) } as Group);
    call('b');
    expect(delivered).toMatchObject([{ identity: { call: id, after: 0 } }]);
  },
);
