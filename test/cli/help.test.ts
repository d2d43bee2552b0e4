import { expect, test } from 'vitest';
import { inProcess } from '../support/command.js';

const overview = (await inProcess(['--help'])).stdout;
const COMMANDS = [...overview.matchAll(/^ {2}lockstep (\S+)/gm)].map((match) => match[1]);

const swapped = (word: string) => word.slice(0, -2) + word.at(-1) + word.at(-2);
const misspelt = (word: string) => (swapped(word) === word ? word + word.at(-1) : swapped(word));

test('the overview lists the commands', () => {
  expect(COMMANDS).toEqual(expect.arrayContaining(['init', 'run', 'status', 'call', 'replay']));
});

test.each(COMMANDS)('lockstep %s has help with an example, and suggests what was meant', async (name) => {
  const help = await inProcess([name, '--help']);
  expect(help).toMatchObject({ code: 0, stderr: '', stdout: expect.stringMatching(`^lockstep ${name}\\b`) });
  expect(help.stdout).toMatch(new RegExp(`\\nExamples?:\\n(?: {2}.*\\n)* {2}.*lockstep ${name}\\b`));
  expect(await inProcess(['help', name])).toEqual(help);
  for (const args of [[misspelt(name)], ['help', misspelt(name)]])
    expect(await inProcess(args)).toMatchObject({
      code: 2,
      stderr: expect.stringContaining(`Did you mean ${name}?`),
    });

  const verbs = [...help.stdout.matchAll(new RegExp(`^lockstep ${name} ([a-z]+)`, 'gm'))].map(
    (match) => match[1],
  );
  for (const words of verbs.length > 0 ? verbs.map((verb) => [name, verb]) : [[name]]) {
    const refusal = await inProcess([...words, '--no-such-flag']);
    expect(refusal).toMatchObject({ code: 2, stdout: '' });
    const flags = refusal.stderr.split('There are: ')[1].match(/--[\w-]+/g)!;
    for (const flag of flags) {
      expect(help.stdout, words.join(' ')).toContain(flag);
      const stderr = expect.stringContaining(`Did you mean ${flag}?`);
      for (const slip of [`--${flag[2]}${flag.slice(2)}`, `${flag.slice(1)}=1`])
        expect(await inProcess([...words, slip]), slip).toMatchObject({ code: 2, stdout: '', stderr });
    }
  }
});
