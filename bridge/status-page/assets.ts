// The build replaces this module with its values, so that the daemon needs neither the files nor esbuild.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { PACKAGE_ROOT } from '../../src/common/package.js';

const FOLDER = join(PACKAGE_ROOT, 'bridge/status-page/browser');
const { outputFiles } = await build({
  entryPoints: [join(FOLDER, 'main.ts')],
  bundle: true,
  write: false,
  target: 'es2020',
});

export const HTML = readFileSync(join(FOLDER, 'index.html'), 'utf8');
export const STYLE = readFileSync(join(FOLDER, 'page.css'), 'utf8');
export const SCRIPT = outputFiles[0]?.text ?? '';
