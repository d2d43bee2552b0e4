/** Adds to a JSON file, and leaves each byte that it has as it is. */
import { type ObjectExpression, parseExpressionAt, type Property } from 'acorn';

type Additions = Readonly<Record<string, string | Readonly<Record<string, string>>>>;

const rootOf = (text: string): ObjectExpression =>
  parseExpressionAt(text, 0, { ecmaVersion: 'latest' }) as ObjectExpression;

const membersOf = ({ properties }: ObjectExpression): Property[] => properties as Property[];

/** `depth` is that of the object's members: 1 for the root's. */
function appended(text: string, object: ObjectExpression, depth: number, additions: Additions): string {
  const [root, last] = [rootOf(text), membersOf(object).at(-1)];
  const first = membersOf(root)[0];
  const opening = first ? text.slice(root.start + 1, first.start) : '\n  ';
  const newline = text.includes('\r\n') ? '\r\n' : '\n';
  const step = /\n([ \t]*)$/.exec(opening)?.[1];
  const colon = first ? text.slice(first.key.end, first.value.start) : ': ';
  const inline = colon.endsWith(' ') ? ' ' : '';
  const gapAt = (level: number): string => (step === undefined ? inline : newline + step.repeat(level));
  const written = (members: Additions, level: number, gap = gapAt(level)): string =>
    Object.entries(members)
      .map(([name, value]) => {
        const json =
          typeof value === 'string' ? JSON.stringify(value) : `{${written(value, level + 1)}${gapAt(level)}}`;
        return gap + JSON.stringify(name) + colon + json;
      })
      .join(',');
  if (last === undefined)
    return (
      text.slice(0, object.start + 1) +
      written(additions, depth) +
      gapAt(depth - 1) +
      text.slice(object.end - 1)
    );
  const before = text.slice(0, last.start);
  const gap = before.slice(before.trimEnd().length) || inline;
  return `${text.slice(0, last.end)},${written(additions, depth, gap)}${text.slice(last.end)}`;
}

/** Adds these members to the object under `section`, which is made if there is none. `text` is a JSON object. */
export function withMembers(
  text: string,
  section: string,
  members: Readonly<Record<string, string>>,
): string {
  if (Object.keys(members).length === 0) return text;
  const root = rootOf(text);
  const found = membersOf(root).findLast(({ key }) => key.type === 'Literal' && key.value === section);
  return found
    ? appended(text, found.value as ObjectExpression, 2, members)
    : appended(text, root, 1, { [section]: members });
}
