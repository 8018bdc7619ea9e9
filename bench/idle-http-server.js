// The baseline: Node's HTTP server, giving mcdget's value and doing nothing else.
import { createServer } from 'node:http';

createServer((_request, response) => response.end('PJSIP/alice')).listen({
  port: Number(process.argv[2]),
  host: '127.0.0.1',
  backlog: 4096,
});
