// node plain.js FILE: serves one object of a service's class with node:http. Nothing is stored or replicated.
import { createServer } from 'node:http';
import { pathToFileURL } from 'node:url';

const { default: Service } = await import(pathToFileURL(process.argv[2]).href);
const service = new Service();

const server = createServer((request, response) => {
  let body = '';
  request.on('data', (chunk) => (body += chunk));
  request.on('end', async () => {
    const method = request.url.slice(request.url.lastIndexOf('/') + 1);
    const text = JSON.stringify(await service[method](...JSON.parse(body)));
    response.writeHead(200, {
      'content-type': 'application/json',
      'content-length': Buffer.byteLength(text),
    });
    response.end(text);
  });
});
server.listen(0, '127.0.0.1', () => console.log(`http://127.0.0.1:${server.address().port}`));
