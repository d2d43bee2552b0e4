/** Picks each option's value from among the sources, checks it, and puts the options of a node together. */
import { badOption } from '../../base/bad-option.js';
import { choices } from '../../base/suggest.js';
import { quote } from '../../base/text.js';
import { type ClusterOptions, clusterSettingsOf } from '../../node/cluster/options.js';
import { filesOf, type NodeOptions, settingsOf } from '../../node/options.js';
import { pemIn, secretIn } from '../secrets.js';
import { from, type Given, isOfCluster, OPERANDS, OPTIONS, targetOf, type Value } from './schema.js';

/** An option that is in force. */
export interface Chosen extends Omit<Given, 'value'> {
  readonly value: Value;
  /** What the node is given: the value, or what is in the file that it names. */
  readonly content: Value;
}

type Tree = Record<string, unknown>;

function contentOf({ option, label, isSecret }: Given, value: Value): Value {
  const { kind, choices: known, section } = option;
  if (typeof value !== 'string' || isSecret) return value;
  if (kind === 'pem') return pemIn(label, value);
  if (kind === 'secret' || kind === 'secrets') return secretIn(label, value);
  // A property's choices are checked with the node's other options.
  if (section === 'command' && known && !known.includes(value))
    throw badOption(`${label} can't be ${quote(value)}. ${choices(value, known)}`);
  return value;
}

/** Of the values for one option, the first wins. */
export function choose(all: readonly Given[]): Chosen[] {
  return all.flatMap((given) => {
    if (all.find(({ option, name }) => option === given.option && name === given.name) !== given) return [];
    const value = given.value();
    return value === undefined ? [] : [{ ...given, value, content: contentOf(given, value) }];
  });
}

/** Nested as `startNode` takes them. */
export function treeOf(chosen: readonly Chosen[]): Tree {
  // A domain's name may be any text, even __proto__.
  const branch = (): Tree => Object.create(null) as Tree;
  const root = branch();
  for (const { option, name, content } of chosen) {
    const path = [...targetOf(option).split('.'), ...(name === undefined ? [] : [name])];
    const last = path.pop() ?? '';
    path.reduce((tree, step) => (tree[step] ??= branch()) as Tree, root)[last] = content;
  }
  return root;
}

/** Has the node judge a few options, with harmless ones in the place of those that it can't do without. */
function tryAlone(set: readonly Chosen[]): void {
  const { cluster, ...options } = treeOf(set);
  if (cluster !== undefined)
    clusterSettingsOf({ etcd: ['https://localhost'], node: 'a', ...(cluster as Partial<ClusterOptions>) });
  else if (options.services !== undefined) filesOf(options.services);
  else settingsOf({ services: ['a'], port: 0, ...(options as Partial<NodeOptions>) });
}

/** The node is asked about one option at a time, so that a refusal can name its source. */
export function check(chosen: readonly Chosen[]): void {
  const find = (key: string): Chosen | undefined => chosen.find(({ option }) => option.key === key);
  const stray = chosen.find(({ option, value }) => isOfCluster(option) && value !== false);
  if (stray && !find('cluster.etcd'))
    throw badOption(`${stray.label} is for a node of a cluster, so give ${like(stray, 'cluster.etcd')} too.`);
  const [cert, key] = [find('tls.cert'), find('tls.key')];
  const lone = cert && key ? undefined : (cert ?? key);
  if (lone)
    throw badOption(
      `${lone.label} and ${like(lone, cert ? 'tls.key' : 'tls.cert')} go together. Give both, even if they name the same file.`,
    );
  for (const each of chosen.filter(({ option }) => option.section !== 'command')) {
    const { set: name } = each.option;
    const set = name === undefined ? [each] : chosen.filter(({ option }) => option.set === name);
    from([...new Set(set.map(({ source }) => source))].join(', '), () => tryAlone(set));
  }
}

/** Another option, as the source of this one would spell it. */
function like({ source, option }: Chosen, key: string): string {
  const other = OPTIONS.find((each) => each.key === key);
  if (other && source.startsWith('--')) return `--${other.flag}`;
  return other && source === option.variable ? other.variable : key;
}

/**
 * For a start that is refused later, as for a port in use or two options that clash: where the options that the
 * message speaks of came from. Those on the command line are in plain sight.
 */
export function sourcesIn(message: string, chosen: readonly Chosen[]): string {
  const hasWord = (word: string): boolean =>
    new RegExp(`(?<![\\w-])${word.replace(/[^\w]/g, '\\$&')}(?![\\w-])`).test(message);
  const named = chosen.filter(({ option, value, source, isSecret }) => {
    if (source.startsWith('--') || source === OPERANDS) return false;
    // A short word or number turns up by chance, unless it is in quotes.
    const values = (isSecret ? [] : [value].flat().map(String)).map((item) =>
      item.length > 3 ? item : quote(item),
    );
    return [...(/[A-Z]/.test(option.key) ? [targetOf(option)] : []), ...values].some(hasWord);
  });
  return named.map(({ option, source }) => `\n${option.key} comes from ${source}.`).join('');
}
