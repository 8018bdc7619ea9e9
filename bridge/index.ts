export type { WrittenConfig } from '../src/config/load.js';
export type { ReadContext } from '../src/lookups/source/tracing.js';
export { Daemon } from './daemon/daemon.js';
export type { Bridge, BridgeStats } from './embedded/bridge.js';
export { type BridgeOptions, openBridge } from './embedded/open-bridge.js';
export type { QueryStats } from './pool-reports.js';
