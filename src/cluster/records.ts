/** What a domain keeps in etcd besides its groups' data, and where. docs/formats.md describes it. */
import { type Operation, putJson } from '../base/etcd.js';
import type { Layer } from '../base/properties.js';
import { ETCD_FORMAT, type Keys, keysOf } from '../logging/etcd/keys.js';

/** All domains lie under this, and Lockstep writes nowhere else. */
export const ROOT = '/lockstep/';

export interface ClusterRecord {
  /** Tells this cluster's data from any other's. */
  readonly id: string;
  /** Nodes prove to each other that they know it. */
  readonly secret: string;
  /** That of the first node to join. */
  readonly engine: string | null;
}

/** It lasts as long as the node's lease. */
export interface NodeRecord {
  readonly name: string;
  /** New at each start of the node. */
  readonly run: string;
  /** The id of its data folder. */
  readonly disk: string;
  readonly zone: string | null;
  /** Where other nodes reach it. */
  readonly host: string;
  readonly port: number;
  /** The versions of the wire that it speaks. If they are missing, that is 1. */
  readonly speaks?: readonly number[];
}

export interface GroupRecord {
  readonly name: string;
  /** Hex digits. A group that is made again under the same name has others. */
  readonly id: string;
  /** The id of its code, as its leader last saw it. */
  readonly code: string;
  readonly creation: Layer;
  readonly isCreated?: true | undefined;
  /** Set before it takes its first call from a client. */
  readonly hasServed?: true | undefined;
  /** Set if it can't start and has never served: `seen` if other groups or the world may have seen something of it. */
  readonly hasFailed?: 'seen' | 'unseen' | undefined;
  /** Nodes that a member was migrated away from. They come last for it. */
  readonly shunned?: readonly string[] | undefined;
}

/** Who is to order a group's calls. This only keeps nodes out of each other's way: the epoch is the fence. */
export interface LeadRecord {
  readonly run: string;
}

export type Stored<Record> = Record & { readonly revision: number };

export class Layout {
  readonly prefix: string;
  /** Every node watches all that lies under this. */
  readonly state: string;
  readonly cluster: string;
  readonly nodes: string;
  readonly groups: string;
  readonly leads: string;

  constructor(domain: string) {
    this.prefix = `${ROOT}${domain}/`;
    this.state = `${this.prefix}state/`;
    this.cluster = `${this.state}cluster`;
    [this.nodes, this.groups, this.leads] = [
      `${this.state}nodes/`,
      `${this.state}groups/`,
      `${this.state}leads/`,
    ];
  }

  keysOf({ name, id }: Pick<GroupRecord, 'name' | 'id'>): Keys {
    return keysOf(this.prefix, `${name}.${id}`);
  }

  locationOf(group: Pick<GroupRecord, 'name' | 'id'>): string {
    return `etcd:${this.keysOf(group).data}`;
  }
}

export function putRecord(
  key: string,
  record: ClusterRecord | NodeRecord | GroupRecord | LeadRecord,
  lease?: number,
): Operation {
  return putJson(key, { format: ETCD_FORMAT, ...record, revision: undefined }, lease);
}
