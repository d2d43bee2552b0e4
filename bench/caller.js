// node caller.js bare|typed ADDRESS CALLERS CALLS: prints each round's calls a second, after a round to warm up.
import { Agent, request } from 'node:http';
import { connect } from 'lockstep/client';
import { rate, ROUNDS } from './figures.js';

const [kind, address, callers, calls] = process.argv.slice(2);
const agent = new Agent({ keepAlive: true });
const client = connect(address);
const counter = client.group('counter');

const post = () =>
  new Promise((resolve, reject) => {
    request(`${address}/call/counter/add`, { method: 'POST', agent }, (response) => {
      if (response.statusCode !== 200) reject(new Error(`The node answered with ${response.statusCode}.`));
      response.on('end', resolve).resume();
    })
      .on('error', reject)
      .end('[1]');
  });

const rates = [];
for (let round = 0; round <= ROUNDS; round++)
  rates.push(await rate(Number(callers), Number(calls), kind === 'bare' ? post : () => counter.add(1)));
console.log(JSON.stringify(rates.slice(1)));
agent.destroy();
await client.close();
