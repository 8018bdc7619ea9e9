import { onPath } from './binaries.js';
import { requireTool } from './tools.js';

/** The machine's Chromium, headless, with none of its own traffic. */
export function startBrowser() {
  return requireTool('playwright-core').chromium.launch({
    executablePath: onPath('chromium'),
    args: [
      '--disable-quic',
      '--disable-background-networking',
      '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
    ],
  });
}
