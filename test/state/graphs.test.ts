import fc from 'fast-check';
import { expect, test } from 'vitest';
import { programOf, Solo } from '../support/realm.js';
import { runs } from '../support/scale.js';
import { edited, expectSameState, twinOf } from './support.js';

/** Builds graphs by numbered edits, and describes them with the language's own reflection alone. */
const SERVICE = `
  class Box { #content; put(value) { this.#content = value; } static open(box) { return #content in box ? [box.#content] : []; } }
  class Shelf extends Map { #top; put(value) { this.#top = value; } static open(shelf) { return #top in shelf ? [shelf.#top] : []; } }
  const tags = new WeakMap();
  const holder = (held) => Object.assign((...given) => (given.length ? (held = given[0]) : held), { isHolder: true });
  const MAKERS = [() => ({}), () => [], () => new Map(), () => new Set(), () => new Box(), () => new Shelf(), () => holder(),
    () => Object.create(null), () => new Date(7), () => new Uint8Array(2), () => new TypeError('t'), () => /x/y];
  const KEYS = ['a', 'b', 'c', '0', '1', '7', '__proto__', Symbol('early'), Symbol.for('shared'), Symbol.toStringTag];
  const { get: sizeOfMap } = Object.getOwnPropertyDescriptor(Map.prototype, 'size');
  const works = (method, target, ...args) => { try { return [method.call(target, ...args)]; } catch { return []; } };

  export default class {
    pool = MAKERS.map((make) => make());

    edit(edits) {
      const { pool } = this;
      for (const [action, a, b, c, primitive] of edits) {
        const [target, other, key] = [pool[a % pool.length], pool[b % pool.length], KEYS[c % KEYS.length]];
        const value = b % 3 === 0 ? primitive : other;
        const flags = { enumerable: c % 2 === 0, configurable: b % 7 !== 0 };
        works([
          () => pool.push(MAKERS[c % MAKERS.length]()),
          () => (pool[a % pool.length] = MAKERS[c % MAKERS.length]()),
          () => Reflect.defineProperty(target, key, { value, writable: true, enumerable: true, configurable: true }),
          () => Reflect.defineProperty(target, key, { value, writable: a % 2 === 0, ...flags }),
          () => Reflect.defineProperty(target, key, { get: holder(value), ...flags }),
          () => Reflect.deleteProperty(target, key),
          () => Reflect.setPrototypeOf(target, b % 5 === 0 ? null : other),
          () => [Object.freeze, Object.seal, Object.preventExtensions][c % 3](target),
          () => (c % 4 ? tags.set(target, value) : tags.delete(target)),
          () => pool.forEach((each) => [Map.prototype.delete, Set.prototype.delete].map((method) => works(method, each, value))),
          () => [Map.prototype.set, Set.prototype.add, Box.prototype.put, Shelf.prototype.put].map((method) => works(method, target, value, other)),
          () => (typeof target === 'function' ? target(value) : Array.isArray(target) && Array.prototype.push.call(target, value)),
        ][action]);
      }
    }

    observe() {
      const known = [Box, Shelf, Object, Array, Map, Set, Date, Uint8Array, TypeError, RegExp, Function].map((type) => type.prototype);
      const seen = [...known];
      const name = (value) => {
        if (Object(value) !== value) return typeof value + ':' + (Object.is(value, -0) ? '-0' : String(value));
        return seen.includes(value) ? seen.indexOf(value) : seen.push(value) - 1;
      };
      const lines = [this.pool.map(name)];
      for (let index = known.length; index < seen.length; index++) {
        const object = seen[index];
        const hidden = [
          ...works(Map.prototype.entries, object).flatMap((entries) => [...entries].flat()),
          ...works(Set.prototype.values, object).flatMap((values) => [...values]),
          ...works(sizeOfMap, object), ...works(Date.prototype.getTime, object), ...Box.open(object), ...Shelf.open(object),
          typeof object === 'function' ? object() : Array.isArray(object), tags.has(object), tags.get(object),
          // Newer engines keep the text behind an accessor, and settle it only when that is called.
          Object.hasOwn(object, 'stack') && object.stack,
        ];
        const own = Reflect.ownKeys(object).map((key) => [name(key), Object.values(Object.getOwnPropertyDescriptor(object, key)).map(name)]);
        lines.push([name(Object.getPrototypeOf(object)), Object.isExtensible(object), hidden.map(name), own]);
      }
      return lines;
    }
  }`;

const primitive = fc.oneof(
  fc.double(),
  fc.integer(),
  fc.bigInt(),
  fc.string({ unit: 'binary' }),
  fc.constantFrom(null, undefined, true, '\ud800'),
);
const edits = fc.array(fc.tuple(fc.nat(11), fc.nat(60), fc.nat(60), fc.nat(59), primitive), {
  maxLength: 80,
  size: 'max',
});

test('a restored realm is observed, and captured, as one that never stopped, whatever the graph', async () => {
  const program = await programOf(SERVICE);
  fc.assert(
    fc.property(fc.array(edits, { minLength: 1, maxLength: 3 }), (rounds) => {
      const steady = new Solo(program);
      let restored = new Solo(program);
      for (const round of rounds) {
        steady.call('edit', round);
        restored.call('edit', round);
        restored = twinOf(restored);
        expect(restored.call('observe')).toEqual(steady.call('observe'));
      }
      expectSameState(restored, steady);
    }),
    { numRuns: runs(40) },
  );
});

test('an upgrade that changes nothing is not observed, whatever the graph', async () => {
  const programs = await Promise.all(
    [SERVICE, edited(SERVICE, true), edited(SERVICE)].map((each) => programOf(each)),
  );
  fc.assert(
    fc.property(fc.array(fc.tuple(edits, fc.nat(2)), { minLength: 1, maxLength: 3 }), (rounds) => {
      const steady = new Solo(programs[0]!);
      let upgraded = new Solo(programs[0]!);
      for (const [round, version] of rounds) {
        steady.call('edit', round);
        upgraded.call('edit', round);
        upgraded = twinOf(upgraded.upgraded(programs[version]!));
        expect(upgraded.call('observe')).toEqual(steady.call('observe'));
      }
    }),
    { numRuns: runs(10) },
  );
});
