// Kamailio's JSON-RPC over HTTP, from its modules xhttp and jsonrpcs.
import { request as httpRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { messageOf } from '../../src/common/errors.js';
import type { Command } from '../../src/config/refresh.js';
import type { SwitchNode } from '../../src/config/switch-nodes.js';
import {
  type Answer,
  KEEP_ALIVE_MS,
  LOGIN_TIMEOUT_MS,
  type Manager,
  NotSent,
} from '../../src/refresh/manager.js';

const MAX_REPLY_BYTES = 1024 * 1024;

/** "Too fast" is the core's rpc_exec_delta, and "shift records" is uac's reload_delta. None of these has reloaded anything. */
const TRY_LATER = /ongoing|in progress|too (soon|fast)|later|busy|not ready|failed to shift records/i;
/** htable.delete of a key that the node does not hold. */
const NOT_CACHED = /^key (not found|name doesn't exist)/i;
/** drouting.reload, among others, reports its failures as results. */
const FAILED_RESULT = /^(failed|cannot|error)\b|\bfailed\.?$/i;

interface Reply {
  result?: unknown;
  error?: { message?: unknown };
}

export const kamailioManager: Manager = {
  canCarry: () => true,
  open: async (node, signal) => ({
    run: async (command) => answerOf(await call(node, command, signal)),
    async offers(name) {
      const { result } = await call(node, ['system.listMethods'], signal);
      if (!Array.isArray(result)) throw new Error('it does not list its commands');
      return result.includes(name);
    },
  }),
};

function answerOf({ result, error }: Reply): Answer {
  const reason = error ? String(error.message ?? 'an error') : typeof result === 'string' ? result : '';
  if (error ? NOT_CACHED.test(reason) : !FAILED_RESULT.test(reason)) return { outcome: 'done' };
  return { outcome: TRY_LATER.test(reason) ? 'later' : 'refused', reason };
}

async function call(node: SwitchNode, [method, ...params]: Command, signal: AbortSignal): Promise<Reply> {
  const response = await post(node, JSON.stringify({ jsonrpc: '2.0', id: 1, method, params }), signal);
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of response) {
    size += chunk.length;
    if (size > MAX_REPLY_BYTES) throw new Error(`its reply is longer than ${MAX_REPLY_BYTES} bytes`);
    chunks.push(chunk);
  }
  const reply = parseReply(Buffer.concat(chunks).toString());
  if (reply) return reply;
  const status = `HTTP ${response.statusCode} ${response.statusMessage}`;
  // A proxy that has given up on the node says nothing of whether the node is done.
  if (response.statusCode === 504) throw new Error(status);
  throw new NotSent(`${status}, with no JSON-RPC reply; check the URL and event_route[xhttp:request]`);
}

function parseReply(body: string): Reply | undefined {
  try {
    const reply = JSON.parse(body);
    return 'result' in reply || reply.error ? reply : undefined;
  } catch {
    return undefined;
  }
}

/** Each command has a connection of its own: a script may close one after its reply, and not say so. */
function post(node: SwitchNode, body: string, signal: AbortSignal): Promise<IncomingMessage> {
  const { host, port, path, tls, username, password = '' } = node;
  const auth = username && `${username}:${password}`;
  const headers = { 'content-type': 'application/json', 'content-length': Buffer.byteLength(body) };
  return new Promise((resolve, reject) => {
    let connected = false;
    const options = {
      method: 'POST',
      host,
      port,
      path,
      auth,
      headers,
      signal,
      agent: false,
      timeout: LOGIN_TIMEOUT_MS,
    };
    const request = (tls ? httpsRequest : httpRequest)(options, resolve);
    request.on('socket', (socket) =>
      socket.once(tls ? 'secureConnect' : 'connect', () => {
        connected = true;
        socket.setKeepAlive(true, KEEP_ALIVE_MS);
      }),
    );
    request.on(
      'timeout',
      () => connected || request.destroy(new Error(`no connection within ${LOGIN_TIMEOUT_MS} ms`)),
    );
    request.on('error', (error) => reject(connected ? error : new NotSent(messageOf(error))));
    request.end(body);
  });
}
