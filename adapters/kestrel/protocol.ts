// Where Kestrel departs from memcached's text protocol.

import { invalid } from '../../src/client/commands/arguments.js';
import { EXPIRED, type Ttl, toExpiry } from '../../src/client/commands/expiry.js';
import { findLine, lineText } from '../../src/client/protocol/lines.js';
import { type Protocol, protocolError } from '../../src/client/protocol/protocol.js';
import { text } from '../../src/client/protocol/text.js';
import { MemcachedError } from '../../src/common/errors.js';
import { unixTime } from '../../src/common/timers.js';

/** Kestrel reads an expiry from here up as a Unix time. memcached does so only above 30 days. */
const FIRST_ABSOLUTE_EXPIRY = 1_000_000;
/** Leaves room for the options in a key of 250 bytes. */
const MAX_NAME_LENGTH = 200;

const UNAVAILABLE = 'the server is not taking this command; it may be draining';

/** Kestrel says so before it touches a queue, and then hangs up. The commands behind that one are refused alike. */
export const isUnavailable = (error: unknown) =>
  error instanceof MemcachedError && error.reason === UNAVAILABLE;

/** A read is `get <queue>/<option>/...`, and its reply names the queue alone. */
export const kestrel: Protocol = {
  encode(command, output) {
    // `read` would go out as `gets`, which Kestrel does not know.
    text.encode(command.verb === 'read' ? { verb: 'get', key: command.key } : command, output);
  },

  decode(command, input) {
    const lineEnd = findLine(input);
    const line = lineEnd < 0 ? undefined : lineText(input, input.start, lineEnd);
    // The text protocol's advice for this reply is about memcached's versions.
    if (line === 'ERROR') throw protocolError('the server refused the command');
    if (line === 'SERVER_ERROR') throw new MemcachedError('SERVER_ERROR', UNAVAILABLE);
    if (command.verb !== 'read') return text.decode(command, input);
    return text.decode({ verb: 'read', key: command.key.replace(/\/.*/, '') }, input);
  },
};

/** A slash would start an option, and whitespace another key or command. Servers also name files after queues. */
export function checkQueue(queue: string): void {
  if (typeof queue !== 'string') throw invalid(`a queue's name must be a string, not ${typeof queue}`);
  if (queue.length === 0 || queue.length > MAX_NAME_LENGTH)
    throw invalid(`a queue's name must have 1 to ${MAX_NAME_LENGTH} characters`);
  const [refused] = /^\.|[^!-~]|[/\\]/.exec(queue) ?? [];
  if (refused === '.') throw invalid("a queue's name cannot start with a dot");
  if (refused) throw invalid(`a queue's name cannot hold ${JSON.stringify(refused)}`);
}

export function toKestrelExpiry(ttl: Ttl): number {
  const expiry = toExpiry(ttl);
  const wouldBeMisread = expiry >= FIRST_ABSOLUTE_EXPIRY && expiry < EXPIRED;
  return wouldBeMisread ? Math.ceil(unixTime() / 1000) + expiry : expiry;
}
