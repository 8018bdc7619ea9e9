import { HttpPeer } from '../../adapters/http/http-peer.js';
import { Refusal } from '../../adapters/http/refusal.js';
import { messageOf } from '../../src/common/errors.js';
import { type Listener, type ListenOptions, listen } from '../../src/common/listener.js';
import { nextTurn } from '../../src/common/turns.js';

const REQUEST_TIMEOUT_MS = 10_000;

const HEADERS = {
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
  async function render(url: string): Promise<Page> {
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

  /** Requests that overlap share one rendering, so that their number adds no work for the stores. */
  const rendering = new Map<string, Promise<Page>>();
  function renderShared(url: string): Promise<Page> {
    const page =
      rendering.get(url) ??
      nextTurn()
        .then(() => render(url))
        .finally(() => rendering.delete(url));
    rendering.set(url, page);
    return page;
  }

  async function serve(peer: HttpPeer): Promise<void> {
    const request = await peer.nextRequest();
    if (!request) return void peer.destroy();
    const { status, body, type = 'text/plain; charset=utf-8' } = await renderShared(request.target);
    const bytes = Buffer.from(body).toString('latin1');
    const headers = { ...HEADERS, 'content-type': type, 'content-length': bytes.length };
    await peer.respond({ status, headers, body: bytes }, false);
  }

  return listen('http', options, (socket, hold) => {
    const deadline = setTimeout(() => socket.destroy(), REQUEST_TIMEOUT_MS);
    socket.on('close', () => clearTimeout(deadline));
    const peer = new HttpPeer(socket, hold);
    serve(peer).catch((error) =>
      error instanceof Refusal
        ? peer.refuse({ status: error.status, headers: HEADERS, body: '' })
        : peer.destroy(),
    );
    return {};
  });
}
