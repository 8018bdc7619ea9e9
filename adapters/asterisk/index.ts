import { type Listener, listen } from '../../src/common/listener.js';
import { type AgentOptions, perform } from '../../src/dialplan/perform.js';
import { AgiCall } from './agi-call.js';

export type { AgentOptions, Listener };

/** Serves the dialplan actions to Asterisk over FastAGI. */
export function startAgiAgent(options: AgentOptions): Promise<Listener> {
  return listen('agi', options, (socket) => {
    void perform(new AgiCall(socket), options);
    return {};
  });
}
