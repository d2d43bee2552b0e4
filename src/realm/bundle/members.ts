/** Carries TypeScript's `private` and `protected` into the running code, where they decide what callers may call. */
import type { ParserPlugin } from '@babel/parser';
import type { Class, Node } from '@babel/types';
import { messageOf } from '../../base/errors.js';
import { babel } from './parsers.js';
import { SourceError } from './source-error.js';
import { walk } from './walk.js';

/** A subclass counts, because it can make a protected member public. */
const MAY_MATTER = /\b(?:private|protected|extends)\b/;
const SYNTAX: ParserPlugin[] = ['typescript', 'decoratorAutoAccessors', 'explicitResourceManagement'];

function parseTypeScript(text: string, hasJsx: boolean): Node {
  const attempt = (decorators: ParserPlugin): Node =>
    babel().parse(text, {
      sourceType: 'module',
      // Mistakes that leave the syntax tree whole are for esbuild to report.
      errorRecovery: true,
      attachComment: false,
      plugins: [...SYNTAX, decorators, ...(hasJsx ? ['jsx' as const] : [])],
    }).program;
  try {
    return attempt('decorators-legacy');
  } catch {
    try {
      return attempt('decorators');
    } catch (cause) {
      const { loc } = cause as { loc?: { line: number; column: number } };
      throw new SourceError(messageOf(cause).replace(/ \(\d+:\d+\)$/, ''), loc?.line, loc?.column, cause);
    }
  }
}

/** Code that gives a computed name once more, if that can have no effect and no other result. */
function repeat(key: Node): string | undefined {
  if (key.type === 'Identifier') return key.name;
  if (key.type !== 'MemberExpression' || key.computed || key.property.type !== 'Identifier') return undefined;
  const holder = repeat(key.object);
  return holder && `${holder}.${key.property.name}`;
}

/** Code for a member's name. */
function nameOf(key: Node, computed: boolean): string | undefined {
  if (key.type === 'Identifier' && !computed) return JSON.stringify(key.name);
  if (key.type === 'StringLiteral' || key.type === 'NumericLiteral') return JSON.stringify(String(key.value));
  if (key.type === 'TemplateLiteral' && key.expressions.length === 0)
    return JSON.stringify(key.quasis[0]?.value.cooked);
  const repeated = repeat(key);
  return repeated && `${repeated}.toString()`;
}

function declarationOf(type: Class): string {
  const hidden: string[] = [];
  const open: string[] = [];
  for (const member of type.body.body) {
    if (!('key' in member) || member.static || member.key.type === 'PrivateName') continue;
    if ('kind' in member && member.kind === 'constructor') {
      for (const parameter of member.params) {
        if (parameter.type !== 'TSParameterProperty') continue;
        const { parameter: inner, accessibility } = parameter;
        const name = nameOf(inner.type === 'AssignmentPattern' ? inner.left : inner, false);
        if (name !== undefined) ((accessibility ?? 'public') === 'public' ? open : hidden).push(name);
      }
      continue;
    }
    const isHidden = 'accessibility' in member && (member.accessibility ?? 'public') !== 'public';
    const isComputed = 'computed' in member && member.computed === true;
    const name = nameOf(member.key, isComputed);
    if (isHidden && name === undefined) {
      const message =
        "Lockstep can't tell this private member's name, to keep callers from it. Name it by a constant.";
      throw new SourceError(message, member.loc?.start.line, member.loc?.start.column);
    }
    // The name of a public member may exist as a type alone, so only a literal one is repeated.
    if (name !== undefined && (isHidden || name.startsWith('"'))) (isHidden ? hidden : open).push(name);
  }
  if (hidden.length === 0 && (!type.superClass || open.length === 0)) return '';
  return `;static{__lockstep.declareMembers(this,[${hidden.join()}],[${open.join()}])}`;
}

/** Adds a static block just before each class's closing brace, so that every line keeps its number. */
export function withMemberDeclarations(text: string, hasJsx: boolean): string {
  if (!MAY_MATTER.test(text)) return text;
  const insertions: [at: number, code: string][] = [];
  walk(parseTypeScript(text, hasJsx), (node) => {
    if ('declare' in node && node.declare === true) return false;
    if (node.type === 'ClassDeclaration' || node.type === 'ClassExpression')
      insertions.push([(node.body.end ?? 0) - 1, declarationOf(node)]);
    return true;
  });
  return insertions
    .sort(([left], [right]) => right - left)
    .reduce((result, [at, code]) => result.slice(0, at) + code + result.slice(at), text);
}
