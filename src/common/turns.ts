// Shares the event loop, so that peers with much to say cannot delay those with one request.
import type { Socket } from 'node:net';

/** Node reads this much at once. After a full read it reads again, before it looks at any other socket. */
export const FULL_READ_BYTES = 64 * 1024;

/** Of one round of the event loop, for short turns. */
const ROUND_MS = 2;

const waiting: { resume(): void; isShort: boolean }[] = [];
let isDue = false;

/**
 * For a peer that has had its share, and has more work. One such peer goes on in each round of the event loop,
 * however many there are, on whichever listeners. Turns that are `isShort`, such as one request, share a round: one
 * by one their reads could not be batched, and a backlog would slow the process that has to work it off.
 */
export function nextTurn(isShort = false): Promise<void> {
  return new Promise((resume) => {
    waiting.push({ resume, isShort });
    if (!isDue) setImmediate(runRound);
    isDue = true;
  });
}

async function runRound(): Promise<void> {
  const endAt = performance.now() + ROUND_MS;
  for (let turn = waiting.shift(); turn; turn = waiting.shift()) {
    turn.resume();
    // The peer's work runs in promises, which this lets finish.
    await new Promise((resolve) => queueMicrotask(() => process.nextTick(resolve)));
    if (!turn.isShort || performance.now() > endAt) break;
  }
  isDue = waiting.length > 0;
  if (isDue) setImmediate(runRound);
}

/** Call it with each chunk. After a full read, the next one waits for a turn. */
export function readInTurns(socket: Socket, chunk: Buffer): void {
  if (chunk.length < FULL_READ_BYTES) return;
  socket.pause();
  void nextTurn().then(() => socket.resume());
}
