// For workerd: the counter as one Durable Object. Its reply is held until SQLite has stored the write.
import { DurableObject } from 'cloudflare:workers';

export class Counter extends DurableObject {
  count = this.ctx.storage.kv.get('count') ?? 0;

  async fetch(request) {
    const [amount] = await request.json();
    this.ctx.storage.kv.put('count', (this.count += amount));
    return Response.json(this.count);
  }
}

export default {
  fetch: (request, { COUNTER }) => COUNTER.get(COUNTER.idFromName('hot')).fetch(request),
};
