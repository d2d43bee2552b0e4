// node serve.js FILE DATA PROPERTIES: runs a node, and prints its addresses.
import { startNode } from 'lockstep';

const [file, data, properties] = process.argv.slice(2);
const report = ({ level, text }) => level !== 'info' && console.error(text);
const listen = ['tcp://127.0.0.1:0'];
const node = await startNode({ services: [file], data, port: 0, listen, report, ...JSON.parse(properties) });
console.log(JSON.stringify({ url: node.url.replace('localhost', '127.0.0.1'), tcp: node.addresses[1] }));
