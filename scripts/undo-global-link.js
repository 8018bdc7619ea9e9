// For `npm install -g <git URL>`, npm clones into a temporary folder and runs `npm install` there. That inherits -g, so
// it moves the real destination aside and links the clone in its place. Left so, the link dangles once the clone is gone.
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  unlinkSync,
} from 'node:fs';
import { join } from 'node:path';

/** Returns the real destination, if there was such a link. */
export function undoGlobalLink() {
  const { _PACOTE_NO_PREPARE_: inClone, npm_config_global_prefix: prefix } = process.env;
  if (!inClone || !prefix) return;
  const folder = join(prefix, process.platform === 'win32' ? '' : 'lib', 'node_modules');
  const destination = join(folder, 'mcdbridge');
  if (!existsSync(destination) || realpathSync(destination) !== realpathSync('.')) return;

  unlinkSync(destination);
  const aside = readdirSync(folder).find((name) => /^\.mcdbridge-\w{8}$/.test(name));
  if (aside) renameSync(join(folder, aside), destination);
  else mkdirSync(destination);
  return destination;
}

/** npm was unpacking the dependencies while the link came and went, and may have lost any of their files. */
export function restoreDependencies(destination) {
  const { packages } = JSON.parse(readFileSync('package-lock.json', 'utf8'));
  rmSync(join(destination, 'node_modules'), { recursive: true, force: true, maxRetries: 5 });
  for (const [path, { dev }] of Object.entries(packages))
    if (path && !dev && existsSync(path)) cpSync(path, join(destination, path), { recursive: true });
}
