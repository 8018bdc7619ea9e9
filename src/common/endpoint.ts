import { isIPv6 } from 'node:net';

export interface Endpoint {
  host: string;
  port: number;
}

/** Reads `host`, `host:port`, `[::1]:port` or a bare IPv6 address. Throws an Error that says what is wrong. */
export function parseEndpoint(text: string, defaultPort?: number): Endpoint {
  const parts = isIPv6(text) ? [text, text] : /^(?:\[([^\]]+)\]|([\w.-]+))(?::(\d+))?$/.exec(text);
  const host = parts?.[1] ?? parts?.[2];
  if (!host || /^\d+$/.test(host) || (parts?.[1] && !isIPv6(host))) {
    throw new Error('expected host:port, such as 127.0.0.1:11211 or [::1]:11211');
  }
  const port = parts?.[3] === undefined ? defaultPort : Number(parts[3]);
  if (port === undefined) throw new Error('the port is missing');
  if (port > 65535) throw new Error(`port ${port} is above 65535`);
  return { host, port };
}

export function formatEndpoint({ host, port }: Endpoint): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}
