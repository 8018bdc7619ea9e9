/** What `mcdbridge/<name>` leads to, in dist/. `index` is `mcdbridge` itself. */
export const ENTRY_POINTS = {
  index: 'src/index.js',
  client: 'src/client/index.js',
  postgres: 'adapters/postgres/index.js',
  asterisk: 'adapters/asterisk/index.js',
  freeswitch: 'adapters/freeswitch/index.js',
  gateway: 'adapters/gateway/index.js',
  kamailio: 'adapters/gateway/index.js',
  keyv: 'adapters/keyv/index.js',
  'express-session': 'adapters/express-session/index.js',
  kestrel: 'adapters/kestrel/index.js',
  bridge: 'bridge/index.js',
};
