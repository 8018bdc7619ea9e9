// For `npm install -g <git URL>`, npm clones into a temporary folder and runs `npm install` there. That inherits -g, so
// it moves the real destination aside and links the clone in its place. Left so, the link dangles once the clone is gone.
import { cpSync, existsSync, mkdirSync, readdirSync, realpathSync, renameSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';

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
  // npm is unpacking the dependencies meanwhile, and some may have gone through the link.
  if (existsSync('node_modules'))
    cpSync('node_modules', join(destination, 'node_modules'), { recursive: true });
}
