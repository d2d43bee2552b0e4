import { group } from 'lockstep/service';
import type Mill from './mill.js';

export default class Site {
  #notes: string[] = [];

  async fetch(request: Request) {
    const { pathname, search } = new URL(request.url);
    if (pathname === '/fail') throw new RangeError('refused');
    if (request.method === 'GET') return Response.json(this.#notes);
    const bytes = new Uint8Array(await request.arrayBuffer());
    queueMicrotask(() => this.#notes.push('microtask'));
    const body = new ReadableStream({
      pull: (controller) => {
        controller.enqueue(new TextEncoder().encode(`${crypto.randomUUID()} ${this.#notes.length}`));
        if (this.#notes.push(`${search} ${bytes.join()}`) % 4 === 0) controller.close();
      },
    });
    return new Response(body, { status: 201, headers: { location: '/notes' } });
  }

  async cross() {
    await new Promise((resolve) => setTimeout(resolve, 200));
    return group<Mill>('mill').touch();
  }

  touch() {
    return 'site';
  }
}
