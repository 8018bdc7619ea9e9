export { SessionStore, type SessionStoreOptions } from './store.js';
