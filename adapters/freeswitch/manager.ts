// API commands on the inbound event socket, for `refresh`.
import { connectTo, isPlainWord, type Manager } from '../../src/refresh/manager.js';
import { authenticate, EventSocket } from './event-socket.js';

/** "-ERR no reply" stands for a command that has printed nothing. `reload` says +OK before it fails. */
const FAILED = /^-(ERR|USAGE)(?! no reply)/m;
/** These report XML that they could not load as `+OK [the error]`, in place of `+OK [Success]`. */
const RELOADS_XML = /^(reloadxml|sofia profile)\b/i;
const XML_FAILED = /^(\+OK|Reload XML) \[(?!Success\])/m;

export const freeswitchManager: Manager = {
  canCarry: isPlainWord,

  async open(node, signal) {
    if (node.password === undefined)
      throw new Error(
        'it has no password; write it as password@host:port, or list it in freeswitch.eventSockets',
      );
    const socket = new EventSocket(await connectTo(node, signal));
    await authenticate(socket, node.password);
    return {
      async run(command) {
        const line = command.join(' ');
        const [reply] = await socket.send([`api ${line}`]);
        const reason = Buffer.from(reply?.body ?? '', 'latin1').toString();
        if (RELOADS_XML.test(line) && XML_FAILED.test(reason)) return { outcome: 'refused', reason };
        if (!FAILED.test(reason)) return { outcome: 'done' };
        return { outcome: /in progress|try again|busy/i.test(reason) ? 'later' : 'refused', reason };
      },
    };
  },
};
