import { type ChildProcess, execFileSync, type SpawnOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, mkdtempSync, rmSync } from 'node:fs';
import { type AddressInfo, connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

const isRoot = process.getuid?.() === 0;
const idOfNobody = (flag: string) => Number(execFileSync('id', [flag, 'nobody']));

/** PostgreSQL and PgBouncer refuse to run as root. */
export const unprivileged = isRoot ? { uid: idOfNobody('-u'), gid: idOfNobody('-g') } : undefined;

const running = new Set<Process>();
const folders = new Set<string>();

/** Stops every process and removes every folder that this module has made. */
export async function cleanUp() {
  for (const child of [...running].reverse()) await child.stop();
  removeFolders();
}

function removeFolders() {
  for (const folder of folders) rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
  folders.clear();
}

process.on('exit', () => {
  for (const child of running) child.abandon();
  removeFolders();
});

export function tempFolder(owner?: { uid: number; gid: number }): string {
  const folder = mkdtempSync(join(tmpdir(), 'mcdbridge-'));
  if (owner) chownSync(folder, owner.uid, owner.gid);
  return removeAtExit(folder);
}

export function removeAtExit(folder: string): string {
  folders.add(folder);
  return folder;
}

/** Polls until `check` returns something truthy. A check that throws counts as not yet. */
export async function until<T>(check: () => T | Promise<T>, what = String(check), timeoutMs = 30_000) {
  const deadline = performance.now() + timeoutMs;
  for (let pause = 1, lastError = ''; ; pause = Math.min(2 * pause, 25)) {
    try {
      const result = await check();
      if (result) return result;
    } catch (error) {
      lastError = `; last error: ${error}`;
    }
    if (performance.now() > deadline) throw new Error(`gave up waiting for ${what}${lastError}`);
    await sleep(pause);
  }
}

/** From below the range that the kernel hands to outgoing connections, so that none takes it during a restart. */
export async function freePort(): Promise<number> {
  for (;;) {
    const server = createServer().listen(15_000 + Math.floor(Math.random() * 17_000), '127.0.0.1');
    if (await once(server, 'listening').catch(() => false)) {
      const { port } = server.address() as AddressInfo;
      await once(server.close(), 'close');
      return port;
    }
  }
}

export async function accepts(target: { port: number; host?: string } | { path: string }) {
  const socket = connect({ host: '127.0.0.1', ...target });
  return once(socket, 'connect')
    .then(Boolean, () => false)
    .finally(() => socket.destroy());
}

/** A child process that is sure to be ended, and only ever by its own id. */
export class Process {
  output = '';
  readonly child: ChildProcess;
  readonly exited: Promise<number | null>;
  readonly #stopSignal: NodeJS.Signals;

  constructor(command: string, args: string[], options: SpawnOptions & { stopSignal?: NodeJS.Signals } = {}) {
    this.#stopSignal = options.stopSignal ?? 'SIGKILL';
    // In a group of its own, so that Ctrl-C reaches only us, and things stop in order.
    this.child = spawn(command, args, {
      ...options,
      detached: true,
      env: { ...process.env, ...options.env },
    });
    const collect = (text: string) => {
      this.output = (this.output.length > 4_000_000 ? this.output.slice(-2_000_000) : this.output) + text;
    };
    for (const stream of [this.child.stdout, this.child.stderr])
      stream?.setEncoding('utf8').on('data', collect);
    running.add(this);
    this.exited = new Promise((resolve) => {
      this.child.on('error', (error) => collect(String(error)));
      this.child.on('close', (code) => {
        running.delete(this);
        resolve(code);
      });
    });
  }

  get alive() {
    return running.has(this);
  }

  /** Like `until`, but fails at once, with the output, if the process ends first. */
  async ready(check: () => unknown, timeoutMs = 30_000) {
    const name = this.child.spawnfile;
    await until(() => !this.alive || check(), `${name} to be ready`, timeoutMs).catch((error) => {
      throw new Error(`${error.message}\n${this.output}`);
    });
    if (!this.alive) throw new Error(`${name} ended early:\n${this.output}`);
    return this;
  }

  signal(signal: NodeJS.Signals) {
    this.child.kill(signal);
  }

  abandon(signal = this.#stopSignal) {
    this.signal(signal);
    this.signal('SIGCONT');
  }

  async stop(signal = this.#stopSignal) {
    this.abandon(signal);
    const lastResort = setTimeout(() => this.signal('SIGKILL'), 15_000);
    return this.exited.finally(() => clearTimeout(lastResort));
  }
}

/** Runs a program's `main`, and cleans up whether it ends, fails or is interrupted. */
export async function runScript(main: () => Promise<void>): Promise<never> {
  const interrupted = new Promise((resolve) => {
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, resolve);
  });
  try {
    await Promise.race([main(), interrupted]);
  } catch (error) {
    console.error(`\nFailed: ${error instanceof Error ? error.message : error}`);
    process.exitCode = 1;
  }
  await cleanUp();
  process.exit();
}
