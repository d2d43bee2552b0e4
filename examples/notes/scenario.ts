// `npx lockstep test examples/notes/scenario.ts`, or `npx lockstep chaos examples/notes/scenario.ts`
import { fetchApp } from 'lockstep/client';
import type { Scenario } from 'lockstep/testing';

export default {
  services: [new URL('notes.ts', import.meta.url)],
  workload: {
    async add({ notes }, { client, history }) {
      const body = JSON.stringify({ text: `Note ${history.length} of client ${client}` });
      const response = await fetchApp(notes, '/notes', { method: 'POST', body });
      if (response.status !== 201) throw new Error(`Adding a note gave the status ${response.status}.`);
    },
    read: ({ notes }, { integer }) => fetchApp(notes, `/notes/${integer(1, 10)}`),
    remove: ({ notes }, { integer }) => fetchApp(notes, `/notes/${integer(1, 10)}`, { method: 'DELETE' }),
  },
  invariants: {
    async 'no note is added twice'({ notes }) {
      const all = (await (await fetchApp(notes, '/notes')).json()) as { text: string }[];
      return new Set(all.map(({ text }) => text)).size === all.length;
    },
  },
} satisfies Scenario;
