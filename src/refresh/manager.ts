// What an adapter provides so that its switch can be refreshed.
import { once } from 'node:events';
import { connect, isIP, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { ignore } from '../common/errors.js';
import type { Command } from '../config/refresh.js';
import type { SwitchKind, SwitchNode } from '../config/switch-nodes.js';

export const LOGIN_TIMEOUT_MS = 5000;
/** Short, so that a host that vanishes during a long reload is noticed. */
export const KEEP_ALIVE_MS = 5000;

export type Answer = { outcome: 'done' } | { outcome: 'later' | 'refused'; reason: string };

/** The command is known not to have reached the switch, so nothing of ours is running there. */
export class NotSent extends Error {}

export interface Manager {
  /** Whether a row's text, put into this command, stays the one argument that it is meant to be. */
  canCarry(text: string, command: Command): boolean;
  /** Connects and logs in. `signal` closes the connection, and ends any wait on it. */
  open(node: SwitchNode, signal: AbortSignal): Promise<ManagerSession>;
}

export interface ManagerSession {
  /** Resolves once the switch has finished the command, or has declined it. */
  run(command: Command): Promise<Answer>;
  /** Whether this login may run the named command. Left out if the switch cannot be asked. */
  offers?(name: string): Promise<boolean>;
}

export type Managers = Record<SwitchKind, Manager>;

export async function connectTo({ host, port, tls }: SwitchNode, signal: AbortSignal): Promise<Socket> {
  const socket = tls
    ? connectTls({ host, port, servername: isIP(host) ? undefined : host })
    : connect({ host, port });
  signal.addEventListener('abort', () => socket.destroy());
  await once(socket.on('error', ignore), tls ? 'secureConnect' : 'connect', { signal });
  return socket.setNoDelay().setKeepAlive(true, KEEP_ALIVE_MS);
}

/** For a command line that the switch splits into words, and may expand or hand to a shell. */
export const isPlainWord = (text: string) => /^(?!-)[\p{L}\p{M}\p{N}_.@+:=#*%/-]+$/u.test(text);

/** A node's words as one short line, fit for a log or a terminal. A peer may echo what it was sent. */
export function printable(text: string, { password }: SwitchNode): string {
  const hidden = password ? text.replaceAll(password, '***') : text;
  return hidden
    .replace(/\p{C}+/gu, ' ')
    .trim()
    .slice(0, 200);
}
