/** The node of `lockstep chaos` loads this first. It sends effects to the scenario's fakes, and leaves tasks alone. */
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { messageOf } from '../../base/errors.js';
import type { Ending, Performer } from '../../base/performer.js';
import { failure } from '../../base/reply.js';
import { RealEffects } from '../../platform/effects.js';

const { searchParams } = new URL(import.meta.url);

const fakes: Performer = {
  perform(attempt, onEnd) {
    const socket = connect(Number(searchParams.get('port')), '127.0.0.1');
    let isCancelled = false;
    socket.write(`${searchParams.get('token') ?? ''}${JSON.stringify({ ...attempt, script: undefined })}\n`);
    void text(socket)
      .then((answer) => JSON.parse(answer) as Ending)
      .catch((error: unknown) => ({
        reply: failure('interrupted', `The fakes are gone. ${messageOf(error)}`),
      }))
      .then((ending) => isCancelled || onEnd(ending));
    return () => {
      isCancelled = true;
      socket.destroy();
    };
  },
};

RealEffects.divert = ({ target }) => (target.kind === 'task' ? undefined : fakes);
