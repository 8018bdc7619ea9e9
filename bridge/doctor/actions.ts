import { isLoopback, parseListenAddress } from '../../src/common/peers.js';
import type { Config } from '../../src/config/schema.js';
import type { Findings } from './findings.js';

/** Lookups may hold credentials, so HTTP actions that leave this host should have a secret and TLS. */
export function checkActionsGuarded(findings: Findings, { listen, actions }: Config): void {
  if (listen.actions === undefined || isLoopback(parseListenAddress(listen.actions).host)) return;
  const part = 'listen.actions';
  if (!actions.secret)
    findings.warning(part, 'any program on an admitted host can read and write', 'set actions.secret');
  if (!actions.tls)
    findings.warning(part, 'values and secrets cross the network unencrypted', 'set actions.tls');
}
