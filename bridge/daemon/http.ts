import { createServer } from 'node:http';
import { messageOf } from '../../src/common/errors.js';
import { type Listener, type ListenOptions, listen } from '../../src/common/listener.js';

const REQUEST_TIMEOUT_MS = 10_000;

const HEADERS = {
  connection: 'close',
  'cache-control': 'no-store',
  'x-content-type-options': 'nosniff',
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
};

export interface Page {
  status: number;
  body: string;
  type?: string;
}

export type Pages = Record<string, (query: URLSearchParams) => Page | Promise<Page>>;

/** Serves a few read-only pages, one request to a connection. */
export function startHttp(options: ListenOptions, pages: Pages): Promise<Listener> {
  async function render(url = ''): Promise<Page> {
    const [path = '', query] = url.split(/\?(.*)/s);
    const page = Object.hasOwn(pages, path) ? pages[path] : undefined;
    try {
      return page
        ? await page(new URLSearchParams(query))
        : { status: 404, body: 'try /, /healthz, /readyz, /metrics\n' };
    } catch (error) {
      return { status: 500, body: `${messageOf(error)}\n` };
    }
  }

  const server = createServer(async (request, response) => {
    const { status, body, type = 'text/plain; charset=utf-8' } = await render(request.url);
    response.writeHead(status, { ...HEADERS, 'content-type': type }).end(body);
  });
  return listen('http', options, (socket) => {
    const deadline = setTimeout(() => socket.destroy(), REQUEST_TIMEOUT_MS);
    socket.on('close', () => clearTimeout(deadline));
    server.emit('connection', socket);
    return {};
  });
}
