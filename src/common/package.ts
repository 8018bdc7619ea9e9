import { createRequire } from 'node:module';
import { dirname } from 'node:path';

/**
 * For the CLI, the tests and the build. No entry point may reach it, since a bundle has no package around it. The
 * package refers to itself by name, which holds in the source tree and in dist/ alike.
 */
export const PACKAGE_ROOT = dirname(createRequire(import.meta.url).resolve('mcdbridge/package.json'));
