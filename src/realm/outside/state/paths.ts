import type { Variable } from '../../bundle/expose/table.js';
import { isObject } from './format.js';

/** How a node was reached from its parent. Each comes with a label. The numbers go into fingerprints. */
export enum Step {
  /** The label is text that starts a path, or follows the parent's as it is. */
  Text,
  /** The label is the key. */
  Property,
  Getter,
  Setter,
  /** The label is the key of a Map or WeakMap. */
  Value,
  /** The label is a position in a Map or Set. */
  Key,
  /** The label is a `Variable`. */
  Variable,
  /** The label is a private name. */
  Private,
}

const MAX_STEPS = 24;
const MAX_KEY_LENGTH = 40;

/** The first way by which the walk reached each node, kept for the message of a refusal. */
export class Paths {
  readonly #parents: number[] = [];
  readonly #steps: Step[] = [];
  readonly #labels: unknown[] = [];

  /** `parent` is -1 for a root. */
  add(parent: number, step: Step, label: unknown): void {
    this.#parents.push(parent);
    this.#steps.push(step);
    this.#labels.push(label);
  }

  parentOf(node: number): number {
    return this.#parents[node] ?? -1;
  }

  /** A line for each node, with nothing in it that depends on a primitive value or on the engine. */
  outline(node: number): string {
    const [step, label] = [this.#steps[node], this.#labels[node]];
    const isNamed = step !== Step.Value && step !== Step.Variable && typeof label !== 'symbol';
    return `${this.parentOf(node)} ${step ?? ''} ${isNamed && this.parentOf(node) >= 0 ? String(label) : ''}`;
  }

  describe(node: number): string {
    const chain: number[] = [];
    for (let at = node; at >= 0; at = this.parentOf(at)) chain.push(at);
    chain.reverse();
    if (chain.length > MAX_STEPS) chain.splice(MAX_STEPS / 2, chain.length - MAX_STEPS, -1);

    let [text, place] = ['', ''];
    for (const at of chain) {
      const [step, label] = [this.#steps[at], this.#labels[at]];
      if (step === Step.Variable) {
        const { name, original = name, at: where } = label as Variable;
        text += `${place}${text === '' ? '' : ' → '}${original}`;
        place = where === '' ? '' : ` (${where})`;
      } else text += step === undefined ? '…' : textOf(step, label);
    }
    return text + place;
  }
}

function textOf(step: Exclude<Step, Step.Variable>, label: unknown): string {
  switch (step) {
    case Step.Text:
      return label as string;
    case Step.Property:
      if (typeof label !== 'string') return `[${show(label)}]`;
      if (/^[\p{ID_Start}$_][\p{ID_Continue}$]*$/u.test(label)) return `.${label}`;
      return `[${/^\d+$/.test(label) ? label : show(label)}]`;
    case Step.Private:
      return `.${label as string}`;
    case Step.Getter:
      return `${textOf(Step.Property, label)} (its getter)`;
    case Step.Setter:
      return `${textOf(Step.Property, label)} (its setter)`;
    case Step.Value:
      return `.get(${show(label)})`;
    case Step.Key:
      return `.keys()[${show(label)}]`;
  }
}

function show(key: unknown): string {
  if (isObject(key)) return 'an object';
  if (typeof key !== 'string') return String(key);
  return JSON.stringify(key.length > MAX_KEY_LENGTH ? `${key.slice(0, MAX_KEY_LENGTH)}…` : key);
}
