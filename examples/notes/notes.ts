// A Hono app as it stands. `npx lockstep run examples/notes/notes.ts`, then open http://localhost:7400/app/notes/
import { Hono } from 'hono';
import { getCookie, setCookie } from 'hono/cookie';
import { html } from 'hono/html';
import { HTTPException } from 'hono/http-exception';

interface Note {
  readonly id: number;
  readonly text: string;
  readonly at: Date;
  readonly etag: string;
}

const notes = new Map<number, Note>();
let lastId = 0;

function add(text: unknown): Note {
  if (typeof text !== 'string' || text === '')
    throw new HTTPException(400, { message: 'A note needs text.' });
  const note = { id: ++lastId, text, at: new Date(), etag: `"${crypto.randomUUID()}"` };
  notes.set(note.id, note);
  return note;
}

const app = new Hono();

app.use(async (c, next) => {
  await next();
  c.header('x-notes', String(notes.size));
});

app.get('/', (c) => {
  const visits = (Number(getCookie(c, 'visits')) || 0) + 1;
  setCookie(c, 'visits', String(visits));
  return c.html(
    html`<!doctype html>
      <title>Notes</title>
      <p>Visit ${visits}</p>
      <ul>
        ${[...notes.values()].map(({ text }) => html`<li>${text}</li>`)}
      </ul>
      <form method="post"><input name="text" /> <button>Add</button></form>`,
  );
});

app.post('/', async (c) => {
  add((await c.req.parseBody()).text);
  return c.redirect('/', 303);
});

app.get('/notes', (c) =>
  c.json([...notes.values()].filter(({ text }) => text.includes(c.req.query('q') ?? ''))),
);

app.post('/notes', async (c) => {
  const note = add((await c.req.json<{ text?: unknown }>()).text);
  return c.json(note, 201, { location: `/notes/${note.id}` });
});

app.get('/notes/:id', (c) => {
  const note = notes.get(Number(c.req.param('id')));
  if (note === undefined) return c.notFound();
  if (c.req.header('if-none-match') === note.etag) return c.body(null, 304);
  return c.json(note, 200, { etag: note.etag });
});

app.delete('/notes/:id', (c) => (notes.delete(Number(c.req.param('id'))) ? c.body(null, 204) : c.notFound()));

export default app;
