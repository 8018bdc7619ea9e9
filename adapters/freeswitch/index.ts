import { type Listener, limitSession, listen } from '../../src/common/listener.js';
import { perform } from '../../src/dialplan/perform.js';
import { type EslAgentOptions, EslCall } from './esl-call.js';

export { HangupWatcher, type HangupWatcherOptions } from './hangup-watcher.js';
export type { EslAgentOptions, Listener };

/** Room for the largest frame, which is the channel's data, and for the replies after it. */
const MAX_SESSION_BYTES = 2 * 1024 * 1024;

/**
 * Serves the dialplan actions to FreeSWITCH's `socket` application.
 *
 * @example
 * const agent = await startEslAgent({ address: '127.0.0.1:8084', services: { client, lookups } });
 * await agent.close();
 */
export function startEslAgent(options: EslAgentOptions): Promise<Listener> {
  return listen('esl', options, (socket, hold) => {
    limitSession(socket, hold, MAX_SESSION_BYTES);
    void perform(new EslCall(socket, options), options);
    return {};
  });
}
