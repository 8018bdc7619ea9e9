// The baseline: a FastAGI server that makes mcdget's exchange and does nothing else.
import { createServer } from 'node:net';

const COMMANDS = ['GET VARIABLE MCDTTL\n', 'SET VARIABLE V "PJSIP/alice"\n', 'SET VARIABLE MCDRESULT "0"\n'];

createServer({ noDelay: true }, (socket) => {
  let sent = 0;
  socket.on('error', () => {});
  socket.on('data', (chunk) => {
    if (sent === 0 && !chunk.toString('latin1').endsWith('\n\n')) return;
    if (sent < COMMANDS.length) socket.write(COMMANDS[sent++]);
    else socket.destroy();
  });
}).listen({ port: Number(process.argv[2]), host: '127.0.0.1', backlog: 4096 });
