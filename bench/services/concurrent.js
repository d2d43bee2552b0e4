import Waiter from './serial.js';

export default class extends Waiter {
  static lockstep = { scheduling: 'concurrent' };
}
