import { type Listener, limitSession, listen } from '../../src/common/listener.js';
import { type AgentOptions, perform } from '../../src/dialplan/perform.js';
import { AgiCall } from './agi-call.js';

export type { AgentOptions, Listener };

/** A whole conversation is about 1 kB plus the arguments, which Asterisk cuts at 8 kB. */
const MAX_SESSION_BYTES = 128 * 1024;

/**
 * Serves the dialplan actions to Asterisk over FastAGI.
 *
 * @example
 * const agent = await startAgiAgent({ address: '127.0.0.1:4573', services: { client, lookups } });
 * await agent.close();
 */
export function startAgiAgent(options: AgentOptions): Promise<Listener> {
  return listen('agi', options, (socket, hold) => {
    limitSession(socket, hold, MAX_SESSION_BYTES);
    void perform(new AgiCall(socket), options);
    return {};
  });
}
