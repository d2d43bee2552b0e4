import { join } from 'node:path';
import { expect } from 'vitest';
import { simulate, type SimulationFailure } from '../../src/testing.js';
import { project } from '../support/files.js';

const HEAD = `import { Condition, group, Mutex, oneWay, park, schedule } from 'lockstep/service';
  const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));`;

/** Writes a service for each class body, and returns their paths. Text before `class {` is module code. */
export function servicesOf(bodies: Record<string, string>) {
  const sourceOf = (body: string) =>
    `${HEAD} ${body.includes('class {') ? body.replace('class {', 'export default class {') : `export default class { ${body} }`}`;
  const files = Object.entries(bodies).map(([name, body]) => [`${name}.js`, sourceOf(body)]);
  const path = project(Object.fromEntries(files));
  return files.map(([name]) => join(path, name));
}

export async function failureOf(options) {
  const error = await simulate({ output: false, shrink: false, ...options }).catch((thrown) => thrown);
  expect(error).toMatchObject({ name: 'SimulationFailure' });
  return error as SimulationFailure;
}
