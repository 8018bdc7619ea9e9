// Node's modules that most clients never need. Loading them up front would slow the start of every program.
// Not the named import, which would clash with the banner that bundles commonly start with.
import nodeModule from 'node:module';

function onFirstUse<Module>(name: string): () => Module {
  let loaded: Module | undefined;
  // Any path will do for one of Node's own modules, and a bundle may not know its own.
  return () => (loaded ??= nodeModule.createRequire(process.execPath)(name) as Module);
}

export const crypto = onFirstUse<typeof import('node:crypto')>('node:crypto');
export const dgram = onFirstUse<typeof import('node:dgram')>('node:dgram');
export const dns = onFirstUse<typeof import('node:dns')>('node:dns');
export const tls = onFirstUse<typeof import('node:tls')>('node:tls');
export const zlib = onFirstUse<typeof import('node:zlib')>('node:zlib');
