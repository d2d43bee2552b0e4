// The package ships no types. These are the parts that analysis.ts reads.
declare module 'eslint-scope' {
  import type { AnyNode, Identifier } from 'acorn';

  export interface Scope {
    readonly type: string;
    readonly block: AnyNode;
    readonly upper: Scope | null;
    readonly variables: readonly Binding[];
    readonly references: readonly Reference[];
  }

  export interface Binding {
    readonly name: string;
    readonly scope: Scope;
    readonly references: readonly Reference[];
    readonly defs: readonly {
      readonly name: Identifier;
      readonly node: AnyNode;
      readonly parent?: AnyNode | null;
    }[];
  }

  export interface Reference {
    readonly identifier: Identifier;
    readonly resolved: Binding | null;
    readonly init?: boolean;
    isWrite(): boolean;
  }

  export function analyze(tree: AnyNode, options: object): { readonly scopes: readonly Scope[] };
}
