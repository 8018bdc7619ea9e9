import { meta } from './meta.js';

export const protocols = { meta };
