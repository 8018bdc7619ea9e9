import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { describeProblem } from '../../src/common/config-error.js';
import { loadConfig } from '../../src/index.js';
import { tempFolder } from '../rig/process.js';
import { seeded } from '../rig/random.js';

const tag = (command: string, data: string) => `<X-PRE-PROCESS cmd="${command}" data="${data}"/>`;
const memcache = (before = '', after = '') =>
  `<configuration name="memcache.conf">\n${before}\n<param name="memcache-servers" value="$\${mc}"/>\n${after}\n</configuration>`;
const OLD = tag('set', 'mc=old');

/** The servers and then the notes, or else the refusal. */
async function imported(vars: string[], more = {}, env = {}) {
  const folder = tempFolder();
  for (const [name, text] of Object.entries({
    'auto/m.xml': memcache(),
    'vars.xml': vars.join('\n'),
    ...more,
  })) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
  const lines = await loadConfig(join(folder, 'auto/m.xml'), { env }).then(
    ({ cache, notes }) => [cache.servers.join(), ...notes.map(describeProblem)],
    (error) => [error.message],
  );
  return lines.join('\n').replaceAll(`${folder}/`, '');
}

test.each([
  ['a later set', [OLD, tag('SET', 'MC = new')], 'new'],
  ['a set after an exec-set', [tag('exec-set', 'mc=hostname'), tag('set', 'mc=new')], 'new'],
  ['an exec-set of another variable', [OLD, tag('exec-set', 'other=hostname')], 'old'],
  [
    'a value as it was when it was used',
    [tag('set', 'a=one'), tag('set', 'mc=$${a}'), tag('exec-set', 'a=x')],
    'one',
  ],
  ['a variable that extends itself', [OLD, tag('set', 'mc=$${mc},new')], 'old,new'],
  ['a set in a comment', [OLD, `<!-- ${tag('set', 'mc=new')} -->`], 'new'],
  ['a set in a #comment', [OLD, '<!--#comment', tag('set', 'mc=no'), '-->'], 'old'],
  ['X-NO-PRE-PROCESS', [OLD, '<X-NO-PRE-PROCESS cmd="set" data="mc=no"/>'], 'old'],
  ['#set', [OLD, '<!--#set "mc=new"-->'], 'new'],
  ['spaces and other attributes', [OLD, '<x-pre-process id="1" cmd = "set"  data = "mc=new" />'], 'new'],
  ['an env-set with no $', [OLD, tag('env-set', 'mc=MC')], 'old'],
  ['#env-set, which FreeSWITCH lacks', [OLD, '<!--#env-set "mc=$MC"-->'], 'old'],
])('%s', async (_, vars, servers) => expect(await imported(vars, {}, { MC: 'env' })).toBe(servers));

test.each([
  [[OLD, tag('exec-set', 'mc=echo hunter2')], /^vars.xml:2.*\$\$\{mc\} cannot be known: exec-set/],
  [[OLD, '<!--#exec-set "mc=echo hunter2"-->'], /^vars.xml:2.*exec-set/],
  [[OLD, tag('stun-set', 'mc=stun:stun.invalid')], /^vars.xml:2.*stun-set/],
  [[tag('exec-set', 'a=x'), tag('set', 'mc=$${a}:1')], /^vars.xml:1.*\$\$\{a\} cannot be known/],
  [[tag('env-set', 'mc=$MC')], /^vars.xml:1.*\$MC.*has no such variable/],
  [[tag('set', 'mc=$${local_ip_v4}')], /^vars.xml:1.*local_ip_v4\} is not set/],
  [[OLD, ...Array(40).fill(tag('set', 'mc=$${mc}$${mc}'))], /grows without end/],
  [[OLD, tag('include', 'vars.xml')], /cycle/],
])('what cannot be known is refused %#', async (vars, cause) => {
  const message = await imported(vars);
  expect(message).toMatch(cause);
  expect(message).not.toContain('hunter2');
});

test('env-set reads our environment, and says so', async () => {
  const vars = [OLD, tag('env-set', 'mc=$MC')];
  expect(await imported(vars, {}, { MC: 'env:1' })).toMatch(/^env:1\nvars.xml:2.*\$MC.*own is used$/);
  expect(await imported(vars)).toMatch(/^old\nvars.xml:2.*\$MC.*earlier value is used$/);
});

test('no command is run', async () => {
  const trace = join(tempFolder(), 'ran');
  const more = { 'auto/m.xml': memcache(tag('exec', `touch ${trace}`)) };
  expect(await imported([OLD, tag('exec-set', `a=touch ${trace}`)], more)).toMatch(
    /^old\n.*m.xml:2.*not run/,
  );
  expect(existsSync(trace)).toBe(false);
});

test('includes set variables in their order, up to the line of the servers', async () => {
  const local = { 'local/1.xml': tag('set', 'mc=one'), 'local/2.xml': tag('set', 'mc=$${mc},two') };
  expect(await imported([OLD, tag('include', 'local/*.xml')], local)).toBe('one,two');
  expect(await imported([OLD], { 'auto/m.xml': memcache(tag('set', 'mc=new'), OLD) })).toBe('new');
  const root = [tag('include', 'vars.xml'), tag('set', 'mc=$${mc},root'), tag('include', 'auto/*.xml'), OLD];
  const tree = {
    'freeswitch.xml': root.join('\n'),
    'auto/a.xml': tag('set', 'mc=$${mc},a'),
    'auto/z.xml': OLD,
  };
  expect(await imported([OLD], tree)).toBe('old,root,a');
});

test.each([
  [tag('include', 'absent.xml'), 'absent.xml is missing'],
  [tag('include', '$${conf_dir}/a.xml'), 'conf_dir} is not set'],
  [tag('include', '*/a.xml'), 'last part of a path'],
  [`<include>${tag('set', 'mc=no')}`, 'passes over'],
  [tag('set', 'a=1') + tag('set', 'mc=no'), 'passes over'],
])('%s gets a note', async (line, note) => {
  expect((await imported([OLD, line])).split('\n')).toEqual(['old', expect.stringContaining(note)]);
});

test('a vars.xml that is cut at any byte gives servers or a refusal with its place', async () => {
  const { times, below } = seeded(1);
  const lines = [
    OLD,
    tag('env-set', 'mc=$MC'),
    tag('exec-set', 'a=x'),
    '<!--#set "mc=$${a}"-->',
    '<!--#comment',
  ];
  const text = [OLD, ...times(4, () => lines[below(lines.length)])].join('\n');
  for (let end = 0; end <= text.length; end++)
    expect(await imported([text.slice(0, end)])).toMatch(/^(o|ol|old)$|^\S+\.xml:/m);
});
