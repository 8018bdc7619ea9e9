export { KeyvStore } from './store.js';
