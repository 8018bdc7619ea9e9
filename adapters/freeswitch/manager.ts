// API commands on the inbound event socket, for `refresh`.
import { connectTo, isPlainWord, type Manager } from '../../src/refresh/manager.js';
import { authenticate, EventSocket } from './event-socket.js';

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
        const [reply] = await socket.send([`api ${command.join(' ')}`]);
        const reason = Buffer.from(reply?.body ?? '', 'latin1').toString();
        // "-ERR no reply" stands for a command that has printed nothing. `reload` says +OK before it fails.
        if (!/^-(ERR|USAGE)(?! no reply)/m.test(reason)) return { outcome: 'done' };
        return { outcome: /in progress|try again|busy/i.test(reason) ? 'later' : 'refused', reason };
      },
    };
  },
};
