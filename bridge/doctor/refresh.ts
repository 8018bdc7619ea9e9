// The checks of the nodes that `refresh` names. They run no refresh.
import type { NodeStatus } from '../../adapters/postgres/delivery/index.js';
import { within } from '../../src/common/deadline.js';
import { messageOf } from '../../src/common/errors.js';
import type { SwitchKind } from '../../src/config/switch-nodes.js';
import { LOGIN_TIMEOUT_MS, printable } from '../../src/refresh/manager.js';
import type { Target } from '../../src/refresh/targets.js';
import { describeNode, isKeptTrue } from '../health.js';
import { MANAGERS } from '../refresh.js';
import type { Findings } from './findings.js';

const REMEDIES: Record<SwitchKind, string> = {
  kamailio: "start it, and check that it loads xhttp, jsonrpcs and the command's module",
  asterisk: "start it, and check this user's secret and write permissions in manager.conf",
  freeswitch: 'start it, and compare the address and the password with event_socket.conf.xml',
};

export async function checkNodes(findings: Findings, targets: Target[]): Promise<void> {
  const results = await Promise.all(targets.map(async (target) => ({ target, ...(await tryLogin(target)) })));
  for (const { target, works, message } of results) {
    const { node, command, all } = target;
    if (works) findings.ok(node.name, message);
    else findings.problem(node.name, message, REMEDIES[node.kind]);
    if (!all)
      findings.warning(
        node.name,
        `${command[0]} refreshes one object, and cannot make up for a failover or a very large change`,
        'give this refresh an "all" command',
      );
  }
}

async function tryLogin({ node, command, all }: Target): Promise<{ works: boolean; message: string }> {
  const connection = new AbortController();
  const ask = async () => {
    const session = await MANAGERS[node.kind].open(node, connection.signal);
    if (!session.offers) return 'accepts the login';
    const names = [...new Set([command[0], all?.[0] ?? command[0]])].map(String);
    for (const name of names) if (!(await session.offers(name))) throw new Error(`it does not offer ${name}`);
    return `offers ${names.join(' and ')}`;
  };
  try {
    const message = await within(LOGIN_TIMEOUT_MS, ask(), () => undefined);
    return { works: message !== undefined, message: message ?? `no answer within ${LOGIN_TIMEOUT_MS} ms` };
  } catch (error) {
    return { works: false, message: printable(messageOf(error), node) };
  } finally {
    connection.abort();
  }
}

export function checkWaitingRefreshes(findings: Findings, nodes: NodeStatus[]): void {
  // The check of the schema has named those that are not installed.
  for (const status of nodes.filter(({ installed }) => installed)) {
    if (isKeptTrue(status)) findings.ok(status.node, describeNode(status));
    else
      findings.problem(
        status.node,
        describeNode(status),
        status.held > 0
          ? `look in the switch's log, and mend the row or the command; "mcdbridge refresh" lists, retries or drops what is held`
          : 'mend the node or the command; a daemon keeps trying',
      );
  }
}
