// Where refreshes wait, and where daemons take turns on a node. adapters/postgres/delivery/refresh-queue.ts implements it.
import type { Target } from './targets.js';

export interface Waiting {
  target: string;
  /** The texts of the source's key columns. With none, it stands for everything. */
  texts: string[];
  /** Another change to the object gives it a new one. */
  version: string;
  /** How often the node has refused this version. */
  refusals: number;
}

export interface Attempt extends Waiting {
  /** Why it has to wait on. Undefined if it is done. */
  reason?: string;
  /** Whether the reason is more than a "try later". */
  refused?: boolean;
  /** When to try again. Left out, it is held until a commit or the operator queues it again. */
  retryMs?: number;
}

/** The sole right to send commands to a node. */
export interface Turn {
  node: string;
  /** What is due. Every change in it has been committed. */
  read(): Promise<Waiting[]>;
  /** False if the turn has passed to another. */
  renew(): Promise<boolean>;
  record(attempts: Attempt[]): Promise<void>;
  /** Has `all` run in place of an object that cannot be sent. */
  widen(waiting: Waiting): Promise<void>;
  end(result: TurnResult): Promise<void>;
}

export interface TurnResult {
  /** How long nobody may take the next turn. Left out, the switch may still be at work, and the turn has to lapse. */
  restMs?: number;
  /** Of the slowest command. */
  slowestMs: number;
  /** Why the node could not be reached, or did not answer. */
  error?: string;
}

/** A turn that is not renewed lapses after this, plus twice the time that the node's slowest command has taken. */
export const TURN_LAPSE_MS = 10_000;

export interface RefreshQueue {
  /** Takes the turn on each of these targets' nodes that is free and has work due. */
  takeTurns(targets: Target[]): Promise<Turn[]>;
  close(): void;
}
