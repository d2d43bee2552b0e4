/** A user's JavaScript expression. It runs outside the realm, on views of the state. */
import vm from 'node:vm';
import { tokenizer, tokTypes } from 'acorn';
import { badOption } from '../../base/bad-option.js';
import { type LockstepError, messageOf } from '../../base/errors.js';
import { choices, didYouMean } from '../../base/suggest.js';
import { quote } from '../../base/text.js';
import type { Lens } from '../../realm/outside/state/lens.js';
import type { Answer, Moment } from './player.js';
import { answerValue, entryValue } from './reports.js';
import { Trespass, Views } from './views.js';

type Names = Record<string, () => unknown>;

/** A view has a private field as a property, so `a.#b` becomes `a["#b"]`. */
function withPlainFields(text: string, onName: (name: string) => void): string {
  let [plain, copied, dot] = ['', 0, -1];
  for (const { type, start, end } of tokenizer(text, { ecmaVersion: 'latest' })) {
    if (type === tokTypes.privateId) {
      const name = text.slice(start, end);
      const before = text.slice(copied, dot < 0 ? start : dot);
      onName(name);
      plain += before + (dot >= 0 || before.trimEnd().endsWith('?.') ? `["${name}"]` : `"${name}"`);
      copied = end;
    }
    dot = type === tokTypes.dot ? start : -1;
  }
  return plain + text.slice(copied);
}

export class Expression {
  readonly #run: (this: unknown) => unknown;
  /** Whether an upgrade may yet bring a name that is unknown. */
  readonly #mayGainNames: boolean;
  #views: Views | undefined;
  #names: Names = {};

  /** `flag` names it in messages. `codes` are the bundles that it will look at. */
  constructor(
    private readonly flag: string,
    text: string,
    codes: readonly string[],
  ) {
    this.#mayGainNames = codes.length > 1;
    const fields = new Set(codes.flatMap((code) => code.match(/#[\p{ID_Continue}$]+/gu) ?? []));
    const check = (name: string): void => {
      if (!fields.has(name))
        throw this.#refusal(`No class has a field ${name}.${didYouMean(name, [...fields])}`);
    };
    const scope = new Proxy(Object.create(null) as object, {
      has: (_, name: string) => Object.hasOwn(this.#names, name) || !!this.#views?.lens.hasVariable(name),
      get: (_, name) => (typeof name === 'string' ? this.#valueOf(name) : undefined),
      set: () => {
        throw new Trespass("It can't assign to a variable. Compare with ===.");
      },
    });
    try {
      const body = `with (scope) return function () { 'use strict'; return (${withPlainFields(text, check)}\n) }`;
      this.#run = (vm.compileFunction(body, ['scope']) as (given: object) => () => unknown)(scope);
    } catch (error) {
      if (!(error instanceof SyntaxError)) throw error;
      throw this.#refusal(`${quote(text)} is not a JavaScript expression: ${error.message}.`);
    }
  }

  /** Throws a `LockstepError` if the expression would be wrong at any position. */
  evaluate(lens: Lens, moment: Moment, answer: Answer | undefined): { value: unknown } | { thrown: string } {
    const views = this.#views?.lens === lens ? this.#views : (this.#views = new Views(lens));
    views.refresh();
    const decoded: { entry?: unknown; reply?: unknown } = {};
    this.#names = {
      position: () => moment.position,
      time: () => new Date(moment.time),
      entry: () => (decoded.entry ??= moment.entry && entryValue(moment.entry)),
      reply: () => (decoded.reply ??= answer && answerValue(answer)),
      variables: () =>
        Object.fromEntries(lens.variableNames.map((name) => [name, views.of(lens.variable(name))])),
    };
    try {
      return { value: this.#run.call(views.of(lens.service)) };
    } catch (error) {
      if (error instanceof Trespass) throw this.#refusal(error.message);
      const unknown = error instanceof ReferenceError ? /^(\S+) is not defined/.exec(error.message) : null;
      if (unknown?.[1] === undefined) return { thrown: messageOf(error) };
      const names = ['this', ...Object.keys(this.#names), ...lens.variableNames];
      const thrown = `${unknown[0]}. ${choices(unknown[1], names)}`;
      if (this.#mayGainNames) return { thrown };
      throw this.#refusal(thrown);
    }
  }

  #valueOf(name: string): unknown {
    if (Object.hasOwn(this.#names, name)) return this.#names[name]?.();
    return this.#views?.of(this.#views.lens.variable(name));
  }

  #refusal(text: string): LockstepError {
    return badOption(`${this.flag}: ${text}`);
  }
}
