// What an editor shows for the package: the comments in the built declarations.
import { join } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { ENTRY_POINTS } from '../../scripts/entry-points.js';
import { PACKAGE_ROOT } from '../../src/common/package.js';

const TYPES = join(PACKAGE_ROOT, 'dist/types');
const OPTIONS = {
  module: ts.ModuleKind.NodeNext,
  target: ts.ScriptTarget.ES2023,
  strict: true,
  skipLibCheck: true,
  types: ['node'],
};

const entryFiles = Object.values(ENTRY_POINTS).map((path) => join(TYPES, path.replace(/\.js$/, '.d.ts')));
const program = ts.createProgram(entryFiles, OPTIONS);
const checker = program.getTypeChecker();

const isPublic = (declaration: ts.Declaration) =>
  declaration.getSourceFile().fileName.startsWith(TYPES) &&
  !(ts.getCombinedModifierFlags(declaration) & ts.ModifierFlags.NonPublicAccessibilityModifier);

function membersOf(symbol: ts.Symbol): ts.Symbol[] {
  const types = [checker.getDeclaredTypeOfSymbol(symbol), checker.getTypeOfSymbol(symbol)];
  return types
    .flatMap((type) => (type.isUnion() ? type.types : [type]))
    .flatMap((type) => type.getProperties())
    .filter((member) => !member.name.startsWith('#') && member.declarations?.some(isPublic));
}

/** Each export and each of its members, by a name such as `Client.get`. */
const surface = new Map<string, ts.Symbol>();
for (const file of entryFiles) {
  for (const exported of checker.getExportsOfModule(
    checker.getSymbolAtLocation(program.getSourceFile(file)),
  )) {
    const symbol = exported.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported;
    surface.set(exported.name, symbol);
    for (const member of membersOf(symbol)) surface.set(`${exported.name}.${member.name}`, member);
  }
}

const MAIN_CALLS =
  `createClient Client.get Client.set Client.getMany Client.fetch Client.incr openBridge Bridge.get
  Bridge.getJson loadConfig install Lookups Invalidator Daemon KeyvStore SessionStore KestrelClient startAgiAgent
  startEslAgent startGateway`.split(/\s+/);

/** What the examples take for granted. */
const PREAMBLE = `
  import session from 'express-session';
  import { type Client, type Config, createClient, Lookups, loadConfig } from 'mcdbridge';
  import { startAgiAgent } from 'mcdbridge/asterisk';
  import { type Bridge, Daemon, openBridge } from 'mcdbridge/bridge';
  import { SessionStore } from 'mcdbridge/express-session';
  import { HangupWatcher, startEslAgent } from 'mcdbridge/freeswitch';
  import { startGateway } from 'mcdbridge/gateway';
  import { KestrelClient } from 'mcdbridge/kestrel';
  import { KeyvStore } from 'mcdbridge/keyv';
  import { Invalidator, install, PostgresLookupSource } from 'mcdbridge/postgres';
  interface User { name: string }
  declare const client: Client, config: Config, lookups: Lookups, bridge: Bridge, kestrel: KestrelClient;
  declare const app: import('express').Express, db: import('pg').Pool, secret: string;
  declare const Keyv: new (options: { store: KeyvStore; namespace: string }) => object;
  declare function loadUser(id: number): Promise<User>;
  declare function renderPage(name: string): Promise<string>;
  declare function handle(job: Buffer): Promise<void>;`;

const examplesOf = (symbol: ts.Symbol) =>
  symbol
    .getJsDocTags(checker)
    .filter(({ name }) => name === 'example')
    .map(({ text }) => ts.displayPartsToString(text));

test('every export and each of its members has a doc comment', () => {
  const speaksForItself = /^ReturnCode\.|(Error|Failure)\.name$/;
  const bare = [...surface].filter(
    ([name, symbol]) => !speaksForItself.test(name) && symbol.getDocumentationComment(checker).length === 0,
  );
  expect(bare.map(([name]) => name)).toEqual([]);
  expect([...surface.keys()]).toEqual(
    expect.arrayContaining(['Client.touch', 'Daemon.start', 'CacheOptions.servers', 'WrittenConfig.lookups']),
  );
});

test('the main calls have an example', () => {
  expect(MAIN_CALLS.filter((name) => examplesOf(surface.get(name)).length === 0)).toEqual([]);
});

test('the examples compile against the package', () => {
  const examples = new Set([...surface.values()].flatMap(examplesOf));
  const text = [PREAMBLE, ...[...examples].map((example) => `{\n${example}\n}`)].join('\n');
  const path = join(PACKAGE_ROOT, 'examples.ts');
  const host = ts.createCompilerHost(OPTIONS);
  const { readFile } = host;
  host.readFile = (name) => (name === path ? text : readFile(name));
  const user = ts.createProgram([path], OPTIONS, host);
  expect(ts.formatDiagnosticsWithColorAndContext(ts.getPreEmitDiagnostics(user), host)).toBe('');
});
