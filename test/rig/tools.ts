// The packages in test/interop/tools, which are kept out of the devDependencies.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../../src/common/package.js';

export const TOOLS = join(PACKAGE_ROOT, 'test/interop/tools');
export const requireTool = createRequire(join(TOOLS, 'package.json'));

export function installTools() {
  const names = Object.keys(requireTool('./package.json').dependencies);
  if (!names.every((name) => existsSync(join(TOOLS, 'node_modules', name))))
    execFileSync('npm', ['ci', '--ignore-scripts'], { cwd: TOOLS, stdio: 'pipe' });
}
