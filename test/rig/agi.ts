import { connect } from 'node:net';

interface Options {
  variables?: Record<string, string>;
  headers?: Record<string, string>;
  /** Sent before each reply. */
  noise?: string;
  encoding?: BufferEncoding;
  /** Holds back what follows the first blank line until the agent speaks, as when that is still on its way. */
  lateRest?: boolean;
}

let calls = 0;

export function agiEnvironment(request: string, headers: Record<string, string> = {}) {
  const [script, ...args] = request.split(',');
  const all = {
    network: 'yes',
    network_script: script,
    request: `agi://127.0.0.1/${script}`,
    channel: 'Local/s@default-00000001;2',
    uniqueid: `${process.pid}.${++calls}`,
    version: '22.10.1',
    callerid: '4930100',
    calleridname: 'unknown',
    ...Object.fromEntries(
      'callingpres callingani2 callington callingtns dnid rdnis context extension priority enhanced accountcode threadid'
        .split(' ')
        .map((name) => [name, '0']),
    ),
    ...headers,
    ...Object.fromEntries(args.map((arg, at) => [`arg_${at + 1}`, arg])),
  };
  return `${Object.entries(all).reduce((text, [name, value]) => `${text}agi_${name}: ${value}\n`, '')}\n`;
}

/** Plays Asterisk's side of `AGI(agi://127.0.0.1:port/request)`, and returns the variables that were set. */
export function agi(
  port: number,
  request: string,
  { variables = {}, headers, noise = '', encoding = 'utf8', lateRest }: Options = {},
) {
  return new Promise<Record<string, string>>((resolve, reject) => {
    const set: Record<string, string> = {};
    const socket = connect({ port, host: '127.0.0.1', noDelay: true }).setEncoding(encoding);
    const environment = agiEnvironment(request, headers);
    const cut = lateRest ? environment.indexOf('\n\n') + 2 : environment.length;
    if (lateRest) socket.once('data', () => socket.write(environment.slice(cut), encoding));
    let input = '';
    socket.on('data', (text) => {
      const lines = (input + text).split('\n');
      input = lines.pop() ?? '';
      for (const line of lines) {
        const [, verb, name, quoted] =
          /^(GET|SET) VARIABLE ([\w.-]+)(?: "((?:[^"\\]|\\.)*)")?$/s.exec(line) ?? [];
        if (!name) return reject(new Error(`the agent sent an unexpected command: ${line.slice(0, 200)}`));
        if (verb === 'SET') set[name] = (quoted ?? '').replace(/\\(.)/gs, '$1');
        const reply = verb === 'SET' ? '1' : name in variables ? `1 (${variables[name]})` : '0';
        socket.write(`${noise}200 result=${reply}\n`);
      }
    });
    socket.on('error', (error) => (socket.bytesRead > 0 ? resolve(set) : reject(error)));
    socket.on('close', () => resolve(set));
    socket.write(environment.slice(0, cut), encoding);
  });
}
