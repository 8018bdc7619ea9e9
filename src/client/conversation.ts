import { MemcachedError, messageOf } from '../common/errors.js';
import { ReadBuffer } from '../common/read-buffer.js';
import { type ByteString, WriteBuffer } from '../common/write-buffer.js';
import type { CacheConfig } from '../config/cache.js';
import type { ServerAddress } from '../placement/address.js';
import { encodeServerCommand } from '../protocol/lines.js';
import { dial } from './dial.js';

const MAX_LINE_BYTES = 256 * 1024;
const LAST_LINE = /^(END|ERROR|BUSY|BADCLASS|CLIENT_ERROR|SERVER_ERROR)( |$)/;

/**
 * Runs one administrative text command on a connection of its own, since its reply is long or has no place in a
 * pipeline. Gives each line to `onLine`, and resolves with the last: `END`, or an error.
 */
export async function converse(
  address: ServerAddress,
  config: CacheConfig,
  command: string,
  onLine: (line: ByteString) => void | Promise<void>,
): Promise<string> {
  const server = address.name;
  const { timeoutMs, username, password = '' } = config;
  const socket = dial(address, config);
  const timeout = new MemcachedError('TIMEOUT', `no reply within ${timeoutMs} ms`, { server });
  const startTimer = () => setTimeout(() => socket.destroy(timeout), timeoutMs);
  const send = () => socket.write(`${command}\r\n`);

  let authenticating = username !== undefined && config.protocol !== 'binary';
  if (authenticating) {
    const output = new WriteBuffer();
    encodeServerCommand({ verb: 'auth', username: username ?? '', password }, output);
    output.flushTo(socket);
  } else {
    send();
  }

  const input = new ReadBuffer();
  let timer = startTimer();
  try {
    for await (const chunk of socket) {
      input.append(chunk);
      for (let end = input.lineEnd(); end >= 0; end = input.lineEnd()) {
        clearTimeout(timer);
        const line = input.bytes.toString('latin1', input.start, end).replace(/\r$/, '');
        input.start = end + 1;
        if (LAST_LINE.test(line)) return line;
        if (authenticating) send();
        else await onLine(line);
        authenticating = false;
        timer = startTimer();
      }
      if (input.length > MAX_LINE_BYTES) throw new Error(`a line is longer than ${MAX_LINE_BYTES} bytes`);
    }
    throw new Error('the server closed the connection');
  } catch (cause) {
    throw cause instanceof MemcachedError
      ? cause
      : new MemcachedError('CONNECTION_FAILURE', messageOf(cause), { server, cause });
  } finally {
    clearTimeout(timer);
    socket.destroy();
  }
}
