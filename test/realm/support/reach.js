// Runs inside a realm, as part of a service.

/** Objects that no property leads to, which only syntax or a call gives. */
export function hiddenIntrinsics() {
  const prototypeOf = Object.getPrototypeOf;
  const segments = new Intl.Segmenter().segment('');
  const before = Error.prepareStackTrace;
  Error.prepareStackTrace = (_, frames) => frames[0];
  const frame = new Error().stack;
  Error.prepareStackTrace = before;
  const timer = setTimeout(() => {});
  clearTimeout(timer);
  return {
    '%AsyncFunction%': prototypeOf(async () => {}),
    '%GeneratorFunction%': prototypeOf(function* () {}),
    '%AsyncGeneratorFunction%': prototypeOf(async function* () {}),
    '%ArrayIterator%': prototypeOf([].keys()),
    '%MapIterator%': prototypeOf(new Map().keys()),
    '%SetIterator%': prototypeOf(new Set().keys()),
    '%StringIterator%': prototypeOf(''[Symbol.iterator]()),
    '%RegExpStringIterator%': prototypeOf(''.matchAll(/a/g)),
    '%Segments%': prototypeOf(segments),
    '%SegmentIterator%': prototypeOf(segments[Symbol.iterator]()),
    '%CallSite%': prototypeOf(frame),
    '%Timeout%': prototypeOf(timer),
  };
}

/** Objects whose shortest path depends on the engine. */
export function landmarks() {
  return {
    'Object.prototype': Object.prototype,
    'Function.prototype': Function.prototype,
    '%Iterator%': Object.getPrototypeOf(Object.getPrototypeOf([].keys())),
    '%TypedArray%': Object.getPrototypeOf(Int8Array),
  };
}

function isOwnWorld(value) {
  let root = value;
  while (Object.getPrototypeOf(root) !== null) root = Object.getPrototypeOf(root);
  // Another world's chain ends in its own Object.prototype.
  return root === Object.prototype || !Object.hasOwn(root, 'hasOwnProperty');
}

/** The names of each reachable object's properties, by its shortest path, and the paths of another world's objects. */
export function reach(roots) {
  const paths = new Map();
  const members = {};
  const foreign = [];
  const meet = (value, path) => {
    if (Object(value) === value && !paths.has(value)) paths.set(value, path);
  };
  for (const [name, root] of Object.entries(roots)) meet(root, name);
  for (const [holder, path] of paths) {
    if (!isOwnWorld(holder)) {
      foreign.push(path);
      continue;
    }
    const names = [];
    for (const key of Reflect.ownKeys(holder)) {
      const name = typeof key === 'symbol' ? `@${key.description.replace('Symbol.', '')}` : key;
      const inner = holder === globalThis ? name : `${path}.${name}`;
      const { value, get, set } = Object.getOwnPropertyDescriptor(holder, key);
      meet(value, inner);
      meet(get, `${inner}<get>`);
      meet(set, `${inner}<set>`);
      try {
        const result = get?.call(holder);
        if (result instanceof Promise) result.catch(() => {});
        meet(result, `${inner}<value>`);
      } catch (error) {
        if (!isOwnWorld(error)) foreign.push(`${inner}<error>`);
      }
      const isUsual =
        typeof holder === 'function' ? /^(name|length|prototype)$/.test(name) : name === 'constructor';
      if (!isUsual) names.push(name);
    }
    meet(Object.getPrototypeOf(holder), `${path}<prototype>`);
    if (names.length > 0) members[path] = names.sort();
  }
  return { members, foreign };
}
