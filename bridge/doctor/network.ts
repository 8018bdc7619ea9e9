// The checks of memcached, the listeners and the switches.

import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';
import { authenticate, EventSocket, inTime } from '../../adapters/freeswitch/event-socket.js';
import type { Client } from '../../src/client/client.js';
import { release } from '../../src/client/commands/operations.js';
import { claim } from '../../src/client/fetch/lease.js';
import { routerOf } from '../../src/client/router.js';
import { type Endpoint, parseEndpoint } from '../../src/common/endpoint.js';
import { ReturnCode } from '../../src/common/errors.js';
import { isLoopback, parseAllowList, parseListenAddress } from '../../src/common/peers.js';
import type { Config } from '../../src/config/schema.js';
import { MEMCACHED_REMEDIES } from '../failures.js';
import { namesOfUp, probeServers } from '../health.js';
import type { Findings } from './findings.js';

/** A server that is up can fail like one that is not, if it is spoken to in the wrong way. */
const MISMATCHES = 'twemproxy needs "protocol: text", and a server with -Z needs cache.tls';

/** A key of our own for each server that gets any, by the server's name. */
export function probeKeys(client: Client): Map<string, string> {
  const stem = `mcdbridge:doctor:${randomUUID()}`;
  return new Map(
    Array.from({ length: 5000 }, (_, at) => [client.serverFor(`${stem}:${at}`), `${stem}:${at}`]),
  );
}

/** Returns the names of the servers that answer. */
export async function checkServers(findings: Findings, client: Client): Promise<string[]> {
  const health = await probeServers(client);
  const keys = probeKeys(client);
  for (const { server, error, code = 0 } of health) {
    const part = `memcached ${server}`;
    if (error) {
      const remedy = MEMCACHED_REMEDIES[code] ?? 'start it, or correct cache.servers';
      const isCertain = code === ReturnCode.AUTH_FAILURE || /ECONNREFUSED|ENOTFOUND|ENOENT/.test(error);
      findings.problem(part, error, isCertain ? remedy : `${remedy}; ${MISMATCHES}`);
      continue;
    }
    await findings.attempt(part, undefined, async () => {
      const route = routerOf(client).route(keys.get(server) ?? 'mcdbridge:doctor');
      const cas = (await claim(route)).item?.cas;
      await release(route, cas ?? 0n);
      if (cas === 0n)
        findings.problem(
          part,
          'it gives no CAS tokens, so nothing can be cached under a lease',
          'run it without -C',
        );
      else findings.ok(part, 'answers, and gives leases');
    });
  }
  return namesOfUp(health);
}

export async function checkListeners(findings: Findings, { listen, allow }: Config): Promise<void> {
  for (const [name, address] of Object.entries(listen)) {
    if (address === undefined) continue;
    const part = `listen.${name}`;
    const { host, port } = parseListenAddress(address);
    if (allow && isLoopback(host) && ![host, '127.0.0.1', '::1'].some(parseAllowList(allow))) {
      const remedy = 'add 127.0.0.1 to "allow", or bind an address that the listed peers can reach';
      findings.problem(part, `${address} is on loopback, which "allow" does not list`, remedy);
    } else if (port !== 0) {
      await open({ host: host === '0.0.0.0' ? '127.0.0.1' : host === '::' ? '::1' : host, port }).then(
        (socket) => {
          socket.destroy();
          findings.ok(part, `${address} accepts connections`);
        },
        () =>
          findings.warning(
            part,
            `nothing accepts connections on ${address} here`,
            'start "mcdbridge run", unless it runs on another host',
          ),
      );
    }
  }
}

export async function checkSwitches(findings: Findings, { freeswitch }: Config): Promise<void> {
  const addressByName = new Map<string, string>();
  for (const { address, password } of freeswitch.eventSockets) {
    const part = `FreeSWITCH ${address}`;
    await findings.attempt(part, 'compare freeswitch.eventSockets with event_socket.conf.xml', async () => {
      const socket = new EventSocket(await open(parseEndpoint(address, 8021)));
      const [reply] = await authenticate(socket, password)
        .then(() => inTime(socket.send(['api switchname'])))
        .finally(() => socket.destroy());
      const name = JSON.stringify(reply?.body.trim());
      const twin = addressByName.get(name);
      addressByName.set(name, address);
      if (twin === undefined) return findings.ok(part, `accepts the password, and is named ${name}`);
      const remedy = 'give each a switchname of its own in switch.conf.xml';
      findings.problem(part, `is named ${name} like ${twin}, so each would free the other's slots`, remedy);
    });
  }
}

async function open(endpoint: Endpoint) {
  const socket = connect(endpoint);
  await once(socket, 'connect', { signal: AbortSignal.timeout(3000) }).catch((error) => {
    socket.destroy();
    throw error;
  });
  return socket;
}
