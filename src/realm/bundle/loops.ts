/** Has a worker's code count its loops, so that it can be made to hand over at the same point in every replica. */
import { type AnyNode, parse } from 'acorn';
import { Edits } from './expose/edits.js';
import { isLoop } from './expose/tree.js';
import { walk } from './walk.js';

const COUNT = 'if(--__lockstepLoops<0)__lockstepYield();';

export function withCountedLoops(code: string, map: string): { code: string; map: string } {
  const edits = new Edits(code, map);
  walk<AnyNode>(parse(code, { ecmaVersion: 'latest' }), (node) => {
    if (!isLoop(node)) return;
    edits.insert(node.body.start, `{${COUNT}`);
    edits.insert(node.body.end, '}');
  });
  return edits.apply();
}
