/** Has a worker's code count its loops, so that it can be made to hand over at the same point in every replica. */
import { parse } from 'acorn';
import type { Node } from 'estree';
import { Edits } from './expose/edits.js';
import { walk } from './walk.js';

const COUNT = 'if(--__lockstepLoops<0)__lockstepYield();';
const LOOP = /^(?:For|ForIn|ForOf|While|DoWhile)Statement$/;

export function withCountedLoops(code: string, map: string): { code: string; map: string } {
  const edits = new Edits(code, map);
  walk(parse(code, { ecmaVersion: 'latest', ranges: true }) as Node, (node) => {
    if (!LOOP.test(node.type)) return true;
    const { body } = node as Extract<Node, { type: 'WhileStatement' }>;
    const [start = 0, end = 0] = body.range ?? [];
    edits.insert(start, `{${COUNT}`);
    edits.insert(end, '}');
    return true;
  });
  return edits.apply();
}
