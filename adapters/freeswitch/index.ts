import { type Listener, listen } from '../../src/common/listener.js';
import { type AgentOptions, perform } from '../../src/dialplan/perform.js';
import { EslCall } from './esl-call.js';

export type { AgentOptions, Listener };

/** Serves the dialplan actions to FreeSWITCH's `socket` application. */
export function startEslAgent(options: AgentOptions): Promise<Listener> {
  return listen('esl', options, (socket) => {
    void perform(new EslCall(socket), options);
    return {};
  });
}
