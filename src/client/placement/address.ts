import { formatEndpoint, parseEndpoint } from '../../common/endpoint.js';

export const DEFAULT_PORT = 11211;

export interface ServerAddress {
  /** `host:port`, or the path of a Unix socket. */
  name: string;
  /** As written, because consistent hashing depends on the spelling. The path for a Unix socket. */
  host: string;
  /** 0 for a Unix socket. */
  port: number;
  weight: number;
}

/** Reads `host`, `host:port`, `[::1]:port` or `/unix/path`, each with an optional `/?weight`. */
export function parseServer(text: string): ServerAddress {
  const [, place = '', weightText = '1'] = /^(.*?)(?:\/\?(\d{1,9}))?$/s.exec(text.trim()) ?? [];
  const weight = Math.max(1, Number(weightText));
  if (place.startsWith('/')) return { name: place, host: place, port: 0, weight };
  const endpoint = parseEndpoint(place, DEFAULT_PORT);
  if (endpoint.port === 0) throw new Error('port 0 is not a server');
  return { name: formatEndpoint(endpoint), ...endpoint, weight };
}
