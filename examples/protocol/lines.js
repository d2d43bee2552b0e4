// A protocol of one's own: JSON lines over TCP. It needs no import of Lockstep's.
//   to the node:   {"id":1,"call":{"group":"bank","method":"balance","args":"[\"ann\"]","identity":{"kind":"none"}}}
//                  {"id":1}, to stop waiting
//   to the client: {"id":1,"reply":"=\"500\""}
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

const MAX_LINE_LENGTH = 32 * 1024 * 1024;

const send = (socket, message) => socket.write(`${JSON.stringify(message)}\n`);

/** The first line that is no message ends the connection. So does an HTTP request, which any web page could send. */
function onMessages(socket, receive) {
  let begun = '';
  socket.setNoDelay().setEncoding('utf8');
  socket.on('data', (text) => {
    const lines = text.split('\n');
    lines[0] = begun + lines[0];
    begun = lines.pop();
    try {
      if (begun.length > MAX_LINE_LENGTH) throw new Error('a line is too long');
      for (const line of lines) receive(JSON.parse(line));
    } catch (error) {
      socket.destroy(error);
    }
  });
}

function serve(socket, node) {
  const cancels = new Map();
  onMessages(socket, ({ id, call }) => {
    cancels.get(id)?.();
    cancels.delete(id);
    if (call === undefined) return;
    let isAnswered = false;
    // The node checks the call, whatever it holds.
    const cancel = node.call(call, (reply) => {
      isAnswered = true;
      cancels.delete(id);
      if (!send(socket, { id, reply })) socket.pause();
    });
    if (!isAnswered) cancels.set(id, cancel);
  });
  socket.on('drain', () => socket.resume());
  socket.on('error', () => socket.destroy());
  socket.on('close', () => cancels.forEach((cancel) => cancel?.()));
}

/** @type {import('lockstep').Protocol} */
export const lines = {
  schemes: ['lines'],

  async accept(address, node) {
    const sockets = new Set();
    const server = createServer((socket) => {
      sockets.add(socket.on('close', () => sockets.delete(socket)));
      serve(socket, node);
    });
    await once(server.listen(Number(address.port), '127.0.0.1'), 'listening');
    return {
      url: `lines://127.0.0.1:${server.address().port}`,
      async close() {
        const grace = setTimeout(() => sockets.forEach((socket) => socket.destroy()), 1000);
        for (const socket of sockets) socket.destroySoon();
        await once(server.close(), 'close');
        clearTimeout(grace);
      },
    };
  },

  // The client does the rest: heartbeats, reconnecting, failover and retries.
  connect(address, { broken }) {
    const socket = connect(Number(address.port), address.hostname).unref();
    const waiting = new Map();
    let ids = 0;
    onMessages(socket, ({ id, reply }) => {
      const onReply = waiting.get(id);
      waiting.delete(id);
      onReply?.(reply);
    });
    socket.on('error', (error) => broken(error.message));
    socket.on('close', () => broken('the node closed it'));
    return {
      call(call, onReply) {
        const id = ids++;
        waiting.set(id, onReply);
        send(socket, { id, call });
        return () => void (waiting.delete(id) && send(socket, { id }));
      },
      close: () => void socket.destroy(),
    };
  },
};
