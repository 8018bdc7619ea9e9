import { type Listener, listen } from '../../src/common/listener.js';
import { perform } from '../../src/dialplan/perform.js';
import { type EslAgentOptions, EslCall } from './esl-call.js';

export { HangupWatcher, type HangupWatcherOptions } from './hangup-watcher.js';
export type { EslAgentOptions, Listener };

/**
 * Serves the dialplan actions to FreeSWITCH's `socket` application.
 *
 * @example
 * const agent = await startEslAgent({ address: '127.0.0.1:8084', services: { client, lookups } });
 * await agent.close();
 */
export function startEslAgent(options: EslAgentOptions): Promise<Listener> {
  return listen('esl', options, (socket) => {
    void perform(new EslCall(socket, options), options);
    return {};
  });
}
