/** The service object, and which of its methods may be called from outside. */
import { HOOKS, isImplicitName } from '../../base/remote.js';

export type Service = Record<string, unknown>;

/** What TypeScript classes declare of their members, by prototype: true for public. */
const declared = new WeakMap<object, Map<string, boolean>>();
let service: Service | undefined;
let isConstructed = false;

export function setService(made: Service, isOfClass: boolean): void {
  [service, isConstructed] = [made, isOfClass];
}

export function getService(): Service {
  if (service === undefined) throw new Error('The service has not been constructed yet.');
  return service;
}

/** Undefined while the service is being constructed. */
export function hasMethod(name: string): boolean | undefined {
  return service && typeof service[name] === 'function';
}

/** The bundle calls this for each TypeScript class, because `private` and `protected` leave no other trace. */
export function declareMembers(type: { prototype: object }, hidden: string[], open: string[]): void {
  const members = [
    ...open.map((name) => [name, true] as const),
    ...hidden.map((name) => [name, false] as const),
  ];
  declared.set(type.prototype, new Map(members));
}

/** A web framework's app, such as Hono's. Its methods set up the routes, so a caller could wreck them. */
function isRouter(methods: readonly string[]): boolean {
  const has = (name: string): boolean => methods.includes(name);
  // A service's own class may well have methods of these names. One that extends Hono gets them as fields.
  if (isConstructed && !Object.hasOwn(getService(), 'get')) return false;
  return ['fetch', 'get', 'post', 'put', 'patch', 'delete'].every(has) && ['use', 'route'].some(has);
}

export function listMethods(): { open: string[]; hidden: string[]; isApp: boolean } {
  const chain: object[] = [];
  let link: object | null = getService();
  for (; link !== null && link !== Object.prototype; link = Reflect.getPrototypeOf(link)) chain.push(link);

  const methods = { open: [] as string[], hidden: [] as string[] };
  const seen = new Set<string>();
  for (const holder of chain) {
    for (const name of Object.getOwnPropertyNames(holder)) {
      if (seen.has(name)) continue;
      seen.add(name);
      if (typeof Object.getOwnPropertyDescriptor(holder, name)?.value !== 'function') continue;
      const isPublic = chain.map((each) => declared.get(each)?.get(name)).find((each) => each !== undefined);
      const isHidden =
        isPublic === false ||
        /^[_#]/.test(name) ||
        isImplicitName(name) ||
        (HOOKS as readonly string[]).includes(name);
      methods[isHidden ? 'hidden' : 'open'].push(name);
    }
  }
  const { open, hidden } = methods;
  if (isRouter(open)) return { open: [], hidden: [...hidden, ...open], isApp: true };
  return { open, hidden, isApp: open.includes('fetch') };
}
