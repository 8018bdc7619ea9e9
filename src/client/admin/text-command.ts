import { setImmediate as nextTurn } from 'node:timers/promises';
import type { ByteString } from '../../common/bytes.js';
import { MemcachedError, messageOf } from '../../common/errors.js';
import { clearTimeout, setTimeout } from '../../common/timers.js';
import { WriteBuffer } from '../../common/write-buffer.js';
import { dial } from '../connection/dial.js';
import type { CacheConfig } from '../options/cache.js';
import type { ServerAddress } from '../placement/address.js';
import { encodeServerCommand } from '../protocol/lines.js';

const MAX_LINE_BYTES = 256 * 1024;
const LAST_LINE = /^(END|ERROR|BUSY|BADCLASS|CLIENT_ERROR|SERVER_ERROR)( |$)/;

export const HUNG_UP = 'the server closed the connection';

/**
 * Runs one administrative text command on a connection of its own, since its reply is long or has no place in a
 * pipeline. Gives each line to `onLine`, and resolves with the last: `END`, or an error.
 */
export async function runTextCommand(
  address: ServerAddress,
  config: CacheConfig,
  command: string,
  onLine: (line: ByteString) => void,
  signal?: AbortSignal,
): Promise<string> {
  const server = address.name;
  const { timeoutMs, username, password = '' } = config;
  const socket = dial(address, config);
  const timeout = new MemcachedError('TIMEOUT', `no reply within ${timeoutMs} ms`, { server });
  const timer = setTimeout(() => socket.destroy(timeout), timeoutMs);
  const send = () => socket.write(`${command}\r\n`);

  let authenticating = username !== undefined && config.protocol !== 'binary';
  if (authenticating) {
    const output = new WriteBuffer();
    encodeServerCommand({ verb: 'auth', username: username ?? '', password }, output);
    output.flushTo(socket);
  } else {
    send();
  }

  let unfinished = '';
  try {
    for await (const chunk of socket.setEncoding('latin1')) {
      signal?.throwIfAborted();
      const lines = (unfinished + chunk).split('\n');
      unfinished = lines.pop() ?? '';
      if (lines.length > 0) timer.refresh();
      for (const text of lines) {
        const line = text.endsWith('\r') ? text.slice(0, -1) : text;
        if (LAST_LINE.test(line)) return line;
        if (authenticating) send();
        else onLine(line);
        authenticating = false;
      }
      if (unfinished.length > MAX_LINE_BYTES)
        throw new Error(`a line is longer than ${MAX_LINE_BYTES} bytes`);
      // A long reply must not keep this process from its other sockets.
      await nextTurn();
    }
    throw new Error(HUNG_UP);
  } catch (cause) {
    throw cause instanceof MemcachedError
      ? cause
      : new MemcachedError('CONNECTION_FAILURE', messageOf(cause), { server, cause });
  } finally {
    clearTimeout(timer);
    socket.destroy();
  }
}
