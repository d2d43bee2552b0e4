import { chmodSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { transformSync } from 'esbuild';
import { freePort } from '../../scripts/etcd.js';
import { folder, ROOT } from '../support/files.js';
import { CLI, launch } from '../support/process.js';
import { commandsIn, read, snippet } from './pages.js';

const TOOLS = {
  lockstep: `exec "${process.execPath}" "${CLI}" "$@"`,
  npx: 'exec "$@"',
  uuidgen: 'echo "key-$$"',
};

/** What a command that goes on running prints once the reader can go on. */
const READY: [command: RegExp, output: RegExp][] = [
  [/lockstep run(?! --print)/, /(serving) on/],
  [/^etcd /, /(ready) to serve client requests/],
  [/^prometheus /, /(ready) to receive web requests/],
  [/--break-at|--inspect-brk/, /(ws:\S+)\s/],
  [/--follow/, /()/],
  [/ -N |&$/, /(.)/],
];

/** A free port for each of these. */
export async function portsFor(...ports: string[]) {
  const own: Record<string, string> = {};
  for (const port of ports) own[port] = String(await freePort());
  return own;
}

/**
 * Follows a page in an empty folder that has Lockstep installed, and bank.ts. Only the ports are its own, and what
 * `swaps` puts in the place of the page's hosts and paths.
 */
export async function readerOf(
  page: string,
  files: Record<string, string> = {},
  swaps: Record<string, string> = {},
) {
  const tools = Object.entries(TOOLS).map(([name, line]) => [`bin/${name}`, `#!/bin/sh\n${line}\n`]);
  const cwd = folder({
    ...{ 'package.json': '{ "type": "module" }', 'bank.ts': read('examples/bank.ts') },
    ...Object.fromEntries(tools),
    ...files,
  });
  for (const [name] of tools) chmodSync(join(cwd, name), 0o755);
  mkdirSync(join(cwd, 'node_modules'));
  for (const name of readdirSync(join(ROOT, 'node_modules')).filter((each) => !each.startsWith('.')))
    symlinkSync(join(ROOT, 'node_modules', name), join(cwd, 'node_modules', name));
  symlinkSync(ROOT, join(cwd, 'node_modules/lockstep'));

  const own = { ...(await portsFor('7400', '7401', '7402', '7500', '7501')), ...swaps };
  const patterns = Object.keys(own).map((text) =>
    /^\d+$/.test(text) ? `\\b${text}\\b` : text.replace(/[^\w ]/g, '\\$&'),
  );
  const moved = (text: string) => text.replace(new RegExp(patterns.join('|'), 'g'), (found) => own[found]);
  const exports = [
    `export PATH="${cwd}/bin:$PATH"`,
    moved('export LOCKSTEP_PORT=7400 LOCKSTEP_URL=http://localhost:7400'),
  ];
  const start = (command: string) =>
    launch([], cwd, ['bash', '-ec', [...exports, moved(command)].join('\n')]);
  const ended = async (running: ReturnType<typeof launch>, what: string) => {
    const code = await running.exited;
    if (code !== 0) throw new Error(`${what} exited with ${code}:\n${running.output}`);
    return running.output;
  };

  const reader = {
    cwd,
    moved,
    /** What was left running, as in another terminal. */
    terminals: [] as ReturnType<typeof launch>[],
    save: (name: string, containing = `// ${name}`, from = page) =>
      writeFileSync(join(cwd, name), moved(snippet(from, containing))),
    /** Resolves to its output, and rejects if it fails. */
    async type(line: string) {
      const command = line.replace(/^curl /, 'curl -sS --fail-with-body ');
      if (command.startsWith('export ')) return String(exports.push(moved(command)) && '');
      const ready = READY.find(([pattern]) => pattern.test(command));
      if (ready === undefined) return ended(start(command), line);
      const running = start(`exec env ${command.replace(/ &$/, '').replace(' -N ', ' -iN ')}`);
      reader.terminals.push(running);
      await running.printed(ready[1]);
      return running.output;
    },
    /** Types a shell example, and resolves to the output of each command. `more` goes to `lockstep run`. */
    async follow(containing: string, more = '', from = page) {
      const outputs = [];
      for (const line of commandsIn(snippet(from, containing)))
        outputs.push(await reader.type(line.replace('lockstep run', `$&${more}`)));
      return outputs;
    },
    /** Runs an example as a program, between these lines. */
    run(containing: string, before = '', after = '') {
      const { code } = transformSync(moved([before, snippet(page, containing), after].join('\n')), {
        loader: 'ts',
      });
      writeFileSync(join(cwd, 'program.js'), code);
      return ended(launch(['program.js'], cwd), `The example with ${containing}`);
    },
  };
  return reader;
}
