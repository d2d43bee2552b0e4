// `npm start`: builds if need be, and serves the bank example. Further arguments go to `lockstep run`.
import './build.js';

// npm passes a signal to the shell that runs this script, and the shell ends without passing it on.
const parent = process.ppid;
setInterval(() => process.ppid === parent || process.kill(process.pid, 'SIGTERM'), 250).unref();

const { runCli } = await import('../dist/cli/cli.js');
process.exitCode = await runCli(['run', 'examples/bank.ts', ...process.argv.slice(2)], (url) => {
  console.log(`\nTry:\n  curl ${url}/call/bank/deposit --json '["ann", 500]'`);
});
