// All that the releases up to commit 0b43e4d offered by name. The lists in the fixture only ever grow.
import { createRequire } from 'node:module';
import { join } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { PACKAGE_ROOT } from '../../src/common/package.js';
import { mcdbridge } from '../rig/daemon.js';
import { Process } from '../rig/process.js';
import { bridge } from '../support/fixtures.js';
import { configKeys, SQL_FUNCTIONS } from '../support/surface.js';

const require = createRequire(import.meta.url);
const released = require('../fixtures/released-surface.json');
const missing = (names: string | string[], present: string[]) =>
  (Array.isArray(names) ? names : names.split(' ')).filter((name) => name && !present.includes(name));

test.each(Object.entries(released.imports))('%s has its exports', async (path, { values }) => {
  const program = new Process(process.execPath, [
    '--input-type=module',
    '-e',
    `console.log(...Object.keys(await import('${path}')))`,
  ]);
  await program.exited;
  expect(missing(values, program.output.split(/\s/))).toEqual([]);
});

test('each import has its types', () => {
  const options = { module: ts.ModuleKind.NodeNext, noLib: true, types: [] };
  const files = Object.keys(released.imports).map(
    (path) =>
      ts.resolveModuleName(
        path,
        join(PACKAGE_ROOT, 'user.ts'),
        options,
        ts.sys,
        undefined,
        undefined,
        ts.ModuleKind.ESNext,
      ).resolvedModule.resolvedFileName,
  );
  const program = ts.createProgram(files, options);
  const checker = program.getTypeChecker();
  const lost = Object.values(released.imports).flatMap(({ values, types }, at) => {
    const exported = checker.getExportsOfModule(
      checker.getSymbolAtLocation(program.getSourceFile(files[at])),
    );
    return missing(
      `${values} ${types}`,
      exported.map(({ name }) => name),
    );
  });
  expect(lost).toEqual([]);
});

test('the bin and the JSON files are where they were, with every config key', () => {
  expect(require('mcdbridge/package.json').bin).toEqual({ mcdbridge: 'dist/cli/main.js' });
  expect(missing(released.configKeys, configKeys(require('mcdbridge/config.schema.json')))).toEqual([]);
});

test.each(Object.entries(released.commands))('mcdbridge %s has its flags', async (command, flags) => {
  const { stdout } = await mcdbridge(['help', command]);
  expect(stdout).toContain(`Usage: mcdbridge ${command} `);
  const listed = stdout
    .match(/^ {2}-.*? {2}/gm)
    .join(' ')
    .split(/[\s,]+/);
  expect(missing(flags, listed)).toEqual([]);
});

test('schema mcd has its functions, with their arguments and results', async () => {
  const { sql } = await bridge();
  const present = (await sql(SQL_FUNCTIONS)).map(({ signature }) => signature);
  expect(missing(released.functions, present)).toEqual([]);
});
