import { startAgiAgent } from '../../adapters/asterisk/index.js';
import { startEslAgent } from '../../adapters/freeswitch/index.js';
import { agi } from '../rig/agi.js';
import { esl } from '../rig/esl.js';
import { clientOf, closing, ownMemcached, PATIENT_MS } from './fixtures.js';

export const portOf = ({ address }) => Number(address.split(':').at(-1));

/** One way to run an action on either switch. It gives the result and the variable, which unset counts as empty. */
export const switches = {
  agi: {
    start: startAgiAgent,
    async act(port, action, { variable, key, argument, ttl, call }) {
      const request = [action, variable, key, argument].filter((part) => part !== undefined).join(',');
      const set = await agi(port, request, {
        variables: ttl ? { MCDTTL: ttl } : {},
        headers: call && { uniqueid: call },
      });
      return [Number(set.MCDRESULT), ...(variable ? [set[variable]] : [])];
    },
  },
  esl: {
    start: startEslAgent,
    async act(port, action, { variable, key, argument, ttl, call }) {
      const given = {
        V: 'old',
        mcd_action: action,
        mcd_var: variable,
        mcd_key: key,
        mcd_value: argument,
        MCDTTL: ttl,
      };
      const { variables } = await esl(
        port,
        Object.fromEntries(Object.entries(given).filter(([, value]) => value)),
        call,
      );
      return [Number(variables.MCDRESULT), ...(variable ? [variables[variable] ?? ''] : [])];
    },
  },
};

export async function agentOn(kind, { cache = {}, ...options } = {}) {
  const memcached = await ownMemcached();
  const client = clientOf({ servers: memcached.address, ...cache });
  const listener = closing(
    await switches[kind].start({ address: '0', services: { client }, timeoutMs: PATIENT_MS, ...options }),
  );
  const port = portOf(listener);
  return {
    memcached,
    client,
    listener,
    port,
    act: (action, input) => switches[kind].act(port, action, input),
  };
}
