import { MAX_EVENT_LENGTH } from '../../../base/limits.js';
import { faultInTopic } from '../../../base/streams.js';
import { encodeValue } from '../../../base/value.js';
import { host } from '../host.js';

/**
 * Gives a copy of `data` to the topic's subscribers, once and in order, however many replicas run this. Like a change
 * to the state, it stands even if the method throws afterwards.
 */
export function publish(topic: string, data: unknown): void {
  const fault = faultInTopic(topic);
  if (fault !== undefined) throw new TypeError(`publish() takes a topic and the event's data. ${fault}`);
  if (!host.publish(topic, encodeValue(data, 'data', MAX_EVENT_LENGTH)))
    throw new Error('A stateless group keeps no log, so it has no order in which to publish events.');
}
