import type { System } from './contract.js';

declare const __lockstep: { readonly system: System };

export const { native, reportUncaught, startEffect, encodeForEffect } = __lockstep.system;

/** Defines globals, in the places that the realm has kept for them. */
export function provide(values: Record<string, unknown>, holder: object = globalThis): void {
  for (const [name, value] of Object.entries(values))
    Object.defineProperty(holder, name, { value, writable: true, configurable: true });
}

/** Defines classes as the web does: with a tag, and with enumerable members. */
export function provideInterfaces(types: Record<string, { prototype: object }>): void {
  for (const [name, { prototype }] of Object.entries(types)) {
    for (const key of Object.getOwnPropertyNames(prototype))
      if (key !== 'constructor') Object.defineProperty(prototype, key, { enumerable: true });
    Object.defineProperty(prototype, Symbol.toStringTag, { value: name, configurable: true });
  }
  provide(types);
}

/** A library global if the bundle has it. It does if the service names it, even in an import. */
export function linked(name: string, holder: object = globalThis): unknown {
  return Object.getOwnPropertyDescriptor(holder, name)?.value;
}
