import { parse, type Token } from 'acorn';
import { assert } from '../../base/assert.js';
import { Analysis } from './expose/analysis.js';
import { Edits } from './expose/edits.js';
import { Identities } from './expose/identity.js';
import { Rewriter } from './expose/rewrite.js';
import { isFunction } from './expose/tree.js';

/**
 * Rewrites a whole bundle so that a checkpoint can reach what reflection can't: private members, and the
 * variables of modules and closures. `code` is one strict function expression that takes the runtime.
 */
export function exposeState(code: string, map: string): { code: string; map: string } {
  const tokens: Token[] = [];
  const program = parse(code, { ecmaVersion: 'latest', ranges: true, onToken: tokens });
  const statement = program.body.at(-1);
  const main = statement?.type === 'ExpressionStatement' ? statement.expression : undefined;
  assert(
    main && isFunction(main) && main.params[0]?.type === 'Identifier',
    'a bundle is a function of the runtime',
  );

  const edits = new Edits(code, map);
  const identities = new Identities(code, tokens, edits);
  new Rewriter(code, edits, new Analysis(program, main, edits), identities).rewrite(
    main,
    main.params[0].name,
  );
  return edits.apply();
}
