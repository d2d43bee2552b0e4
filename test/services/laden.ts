import Ledger from './ledger.js';

/** Its state is large enough for a member to be spared its checkpoints. */
export default class Laden extends Ledger {
  ballast = 'x'.repeat(1_100_000);
}
