import { inspect } from 'node:util';
import { badOption } from '../../base/bad-option.js';
import type { Operation } from './types.js';

/** A value on one short line. */
export function show(value: unknown): string {
  const limits = { depth: 4, maxArrayLength: 20, maxStringLength: 200 };
  const text = inspect(value, { ...limits, breakLength: Infinity, compact: true });
  return text.length > 400 ? `${text.slice(0, 400)}...` : text;
}

export function describe(index: number, { client, input, output, call, return: end }: Operation): string {
  const outcome = end === Infinity ? 'outcome unknown' : `output ${show(output)}`;
  return `history[${index}] (client ${show(client)}, input ${show(input)}, ${outcome}, from ${call} to ${end})`;
}

function refuse(message: string): never {
  throw badOption(message);
}

function fieldsOf(value: unknown, name: string): Record<string, unknown> {
  if (typeof value !== 'object' || value === null) refuse(`${name} must be an object, not ${show(value)}.`);
  return value as Record<string, unknown>;
}

function validateOperation(value: unknown, name: string): void {
  const operation = fieldsOf(value, name);
  for (const field of ['client', 'input', 'call', 'return']) {
    if (!(field in operation)) refuse(`${name} has no "${field}".`);
  }
  const { call, return: end, output } = operation;
  if (typeof call !== 'number' || !Number.isFinite(call)) {
    refuse(`${name}.call must be a finite number, not ${show(call)}.`);
  }
  if (typeof end !== 'number' || Number.isNaN(end)) {
    refuse(`${name}.return must be a number, or Infinity if the outcome is unknown, not ${show(end)}.`);
  }
  if (end < call) refuse(`${name} returns at ${end}, before its call at ${call}.`);
  if (end === Infinity && output !== undefined) {
    refuse(`${name} never returned, so its output must be undefined, not ${show(output)}.`);
  }
}

export function validate(model: unknown, history: unknown, options: unknown): void {
  const methods =
    typeof model === 'function' ? (model as object as Record<string, unknown>) : fieldsOf(model, 'model');
  for (const name of ['init', 'step', 'partition', 'key']) {
    const isLeftOut = methods[name] === undefined && (name === 'partition' || name === 'key');
    if (!isLeftOut && typeof methods[name] !== 'function') {
      refuse(`model.${name} must be a function, not ${show(methods[name])}.`);
    }
  }
  if (!Array.isArray(history)) refuse(`history must be an array, not ${show(history)}.`);
  for (const [index, operation] of history.entries()) validateOperation(operation, `history[${index}]`);
  for (const [name, value] of Object.entries(fieldsOf(options, 'options'))) {
    if (value === undefined) continue;
    if (name === 'hint') {
      if (!Array.isArray(value)) refuse(`options.hint must be an array of indexes, not ${show(value)}.`);
    } else if (name !== 'timeoutMs' && name !== 'maxSteps') {
      refuse(`There is no option "${name}". The options are timeoutMs, maxSteps and hint.`);
    } else if (typeof value !== 'number' || !(value >= 0)) {
      refuse(`options.${name} must be a number from 0 to Infinity, not ${show(value)}.`);
    }
  }
}
