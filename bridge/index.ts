export type { WrittenConfig } from '../src/config/load.js';
export { Daemon } from './daemon/daemon.js';
export type { Bridge } from './embedded/bridge.js';
export { type BridgeOptions, openBridge } from './embedded/open-bridge.js';
