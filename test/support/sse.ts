import { get, type IncomingMessage } from 'node:http';
import { onTestFinished } from 'vitest';

/** Reads Server-Sent Events as an EventSource does. With `reconnects` it comes back with the last id that it saw. */
export function listen(url: string, { reconnects = false, headers = {} } = {}) {
  const reader = {
    text: '',
    events: [] as { id: string; type: string; data }[],
    lastId: '',
    connections: 0,
    isEnded: false,
    response: undefined as IncomingMessage | undefined,
    close() {
      reconnects = false;
      request.destroy();
    },
  };
  const dispatch = (block: string) => {
    const fields = Object.fromEntries(block.split(/\r\n|\r|\n/).map((line) => line.split(/: (.*)/s)));
    reader.lastId = fields.id ?? reader.lastId;
    if ('data' in fields)
      reader.events.push({
        id: reader.lastId,
        type: fields.event ?? 'message',
        data: JSON.parse(fields.data),
      });
  };
  const connect = () => {
    const resumed = reader.lastId && { 'last-event-id': reader.lastId };
    return get(url, { agent: false, headers: { accept: 'text/event-stream', ...headers, ...resumed } })
      .on('response', (response) => {
        let rest = '';
        reader.response = response;
        reader.connections++;
        reconnects &&= response.statusCode === 200;
        response.setEncoding('utf8').on('data', (text) => {
          reader.text += text;
          const blocks = (rest + text).split('\n\n');
          rest = blocks.pop()!;
          blocks.forEach(dispatch);
        });
        // A connection that breaks closes too.
        response.on('error', () => undefined);
      })
      .on('error', () => undefined)
      .on('close', () => {
        reader.isEnded = !reconnects;
        setTimeout(() => reconnects && (request = connect()), 20);
      });
  };
  let request = connect();
  onTestFinished(reader.close);
  return reader;
}

/** Reads a typed stream in the background. `ended` resolves to its error, if it has one. */
export function collect<Event>(stream: AsyncIterable<Event>) {
  const events: Event[] = [];
  const read = async () => {
    for await (const event of stream) events.push(event);
  };
  return { events, ended: read().catch((error) => error) };
}
