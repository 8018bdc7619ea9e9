import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { secureContextOf } from '../../src/client/options/tls.js';
import { ignore } from '../../src/common/errors.js';
import { type Listener, listen } from '../../src/common/listener.js';
import { HttpConnection } from './connection.js';
import type { HttpAgentOptions } from './endpoint.js';

/** Serves the dialplan actions to any HTTP client, each at `/<action>`, and whatever `serve` names. */
export function startHttpAgent(options: HttpAgentOptions): Promise<Listener> {
  return listen(
    'actions',
    options,
    (socket, hold) => new HttpConnection(secured(socket, options), hold, options),
  );
}

function secured(socket: Socket, { tls }: HttpAgentOptions): Socket {
  if (!tls) return socket;
  return new TLSSocket(socket, { isServer: true, secureContext: secureContextOf(tls) }).on('error', ignore);
}
