import { afterAll } from 'vitest';
import { cleanUp } from '../rig/process.js';

afterAll(cleanUp);
