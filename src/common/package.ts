import { createRequire } from 'node:module';
import { dirname } from 'node:path';

// The package refers to itself by name, which holds in the source tree and in dist/ alike.
const require = createRequire(import.meta.url);

export const PACKAGE_ROOT = dirname(require.resolve('mcdbridge/package.json'));
export const VERSION = (require('mcdbridge/package.json') as { version: string }).version;
