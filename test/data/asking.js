// How scripts/record.js and recorded.test.ts both put questions to a node.
export const GROUPS = ['office', 'clerk'];
export const EDGE_GROUPS = ['mill', 'site'];

export async function ask(url, { group = 'office', method, args, key, session }) {
  const response = await fetch(`${url}/call/${group}/${method}`, {
    method: 'POST',
    headers: {
      'content-type': 'application/json',
      ...(key && { 'idempotency-key': key }),
      ...(session && { 'lockstep-session': session }),
    },
    body: JSON.stringify(args),
  });
  const body = await response.json();
  // A problem's other fields are not stored, so a later version may word them as it likes.
  return { status: response.status, body: response.ok ? body : { code: body.code, detail: body.detail } };
}

/** A request to the app in the folder `edges`. */
async function visit(url, { path, bytes, key }) {
  const response = await fetch(`${url}/app/site${path}`, {
    ...(bytes && { method: 'POST', body: new Uint8Array(bytes) }),
    headers: key ? { 'idempotency-key': key } : {},
  });
  const body = response.ok ? await response.text() : (await response.json()).code;
  return { status: response.status, location: response.headers.get('location'), body };
}

export const put = (url, request) => (request.path === undefined ? ask : visit)(url, request);

export async function eventsOf(node, count) {
  const events = [];
  for await (const { id, data } of node.stream('office', 'deposits', { from: 'oldest' }))
    if (events.push([id, data.name, String(data.balance)]) === count) break;
  return events;
}
