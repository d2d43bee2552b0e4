import { expect, test } from 'vitest';
import { solo } from '../support/realm.js';

test('a method that awaits a timer and a lock gives its result', async () => {
  const service = await solo(`
    import { Mutex } from 'lockstep/service';
    export default class {
      #lock = new Mutex();
      async pair(value) {
        const slowly = (ms) => this.#lock.runExclusive(() => new Promise((done) => setTimeout(done, ms, ms)));
        return [value, await Promise.all([slowly(5), slowly(1)])];
      }
    }`);
  expect(service.call('pair', new Map([[1n, -0]]))).toEqual([new Map([[1n, -0]]), [5, 1]]);
});

test('hooks, underscored names, accessors and what Object.prototype gives are not open', async () => {
  const service = await solo(`
    class Base { inherited() {} }
    export default class extends Base {
      field = () => 1;
      data = 1;
      plain() {}
      _under() {}
      #secret() {}
      get accessor() { return () => 1; }
      onStart() {}
      isAlive() {}
      toString() {}
    }`);
  expect(service.description.open).toEqual(['field', 'plain', 'inherited']);
});
