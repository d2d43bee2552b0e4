// TOKEN=sesame node examples/protocol/client.js lines://127.0.0.1:7402
import { connect } from 'lockstep/client';
import { lines } from './lines.js';

function sign(call, next) {
  call.metadata.token = process.env.TOKEN ?? '';
  return next();
}

const client = connect(process.argv.slice(2), { protocols: [lines], interceptors: [sign] });
console.log(await client.group('bank').deposit('ann', 500));
await client.close();
