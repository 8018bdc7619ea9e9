// Shares the event loop, so that peers with much to say cannot delay those with one request.
import type { Socket } from 'node:net';

/** Node reads this much at once. After a full read it reads again, before it looks at any other socket. */
export const FULL_READ_BYTES = 64 * 1024;

const waiting: (() => void)[] = [];

/**
 * For a peer that has had its share, and has more work. One such peer goes on in each round of the event loop,
 * however many there are, on whichever listeners.
 */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => {
    if (waiting.push(resolve) === 1) setImmediate(giveTurn);
  });
}

function giveTurn(): void {
  waiting.shift()?.();
  if (waiting.length > 0) setImmediate(giveTurn);
}

/** Call it with each chunk. After a full read, the next one waits for a turn. */
export function readInTurns(socket: Socket, chunk: Buffer): void {
  if (chunk.length < FULL_READ_BYTES) return;
  socket.pause();
  void nextTurn().then(() => socket.resume());
}
