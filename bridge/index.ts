export { Daemon } from './daemon/daemon.js';
