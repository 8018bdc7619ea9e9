import { binary } from './binary.js';
import { meta } from './meta.js';
import { text } from './text.js';

export const protocols = { meta, text, binary };
