// Work in a fresh process, whose memory and processor time owe nothing to earlier parts.
import { fork } from 'node:child_process';
import { on, once } from 'node:events';

/** Starts a script of this folder. Once that obeys, gives `work` a function that has it carry out a command. */
export async function withProcess(script, settings, work) {
  const child = fork(new URL(script, import.meta.url), [JSON.stringify(settings)]);
  const ended = once(child, 'exit');
  const answers = on(child, 'message', { close: ['exit'] });
  const answer = async () => {
    const { done, value } = await answers.next();
    if (done) throw new Error(`${script} ended with ${child.signalCode ?? child.exitCode}.`);
    return value[0].result;
  };
  try {
    await answer();
    return await work((...command) => (child.send(command), answer()));
  } finally {
    if (child.connected) child.send(['end']);
    await ended;
  }
}

/** In the fresh process: what it was started with. */
export const givenSettings = () => JSON.parse(process.argv[2]);

/** In the fresh process: carries out commands, one at a time, until the parent is done or gone. */
export async function obey(commands) {
  const orders = on(process, 'message', { close: ['disconnect'] });
  process.send({});
  for await (const [[name, ...args]] of orders) {
    if (name === 'end') break;
    process.send({ result: await commands[name](...args) });
  }
}
