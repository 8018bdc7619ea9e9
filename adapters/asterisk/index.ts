import { type Listener, listen } from '../../src/common/listener.js';
import { type AgentOptions, perform } from '../../src/dialplan/perform.js';
import { AgiCall } from './agi-call.js';

export type { AgentOptions, Listener };

/**
 * Serves the dialplan actions to Asterisk over FastAGI.
 *
 * @example
 * const agent = await startAgiAgent({ address: '127.0.0.1:4573', services: { client, lookups } });
 * await agent.close();
 */
export function startAgiAgent(options: AgentOptions): Promise<Listener> {
  return listen('agi', options, (socket) => {
    void perform(new AgiCall(socket), options);
    return {};
  });
}
