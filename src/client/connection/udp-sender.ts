import type { MemcachedError } from '../../common/errors.js';
import { encodeDatagram, needsAnswer, type OneWayCommand } from '../protocol/datagram.js';
import type { Command, ReplyTo } from '../protocol/protocol.js';
import { isTraced, trace } from './tracing.js';
import { type UdpOwner, UdpSocket } from './udp-socket.js';

/** What a command gives once it has left. */
const ASSUMED = { store: 'stored', delete: true, touch: true, flush: true, incr: undefined, decr: undefined };

/** Stands in for a server's connection under `udp: true`. It sends each command as a datagram, and reads nothing. */
export class UdpSender {
  readonly #owner: UdpOwner;
  readonly #onLost: (error: MemcachedError) => void;
  #socket: UdpSocket | undefined;
  #requestId = 0;
  /** Rises when an address refuses datagrams, so that the name's next address is tried. */
  #turn = 0;

  constructor(owner: UdpOwner, onLost: (error: MemcachedError) => void) {
    this.#owner = owner;
    this.#onLost = onLost;
  }

  get pending(): number {
    return this.#socket?.pending ?? 0;
  }

  async send<C extends Command>(command: C): Promise<ReplyTo<C>> {
    const oneWay = checkOneWay(command);
    const datagram = encodeDatagram(oneWay, this.#owner.config.protocol, this.#requestId++);
    const send = () => this.#open().send(datagram);
    await (isTraced() ? trace(this.#owner.address.name, command, send) : send());
    return ASSUMED[oneWay.verb] as ReplyTo<C>;
  }

  submit<C extends Command>(
    command: C,
    resolve: (reply: ReplyTo<C>) => void,
    reject: (error: MemcachedError) => void,
  ): void {
    this.send(command).then(resolve, reject);
  }

  async close(): Promise<void> {
    await this.#socket?.close();
  }

  #open(): UdpSocket {
    if (this.#socket?.usable) return this.#socket;
    if (this.#socket?.bounced) this.#turn++;
    void this.#socket?.close();
    this.#socket = new UdpSocket(this.#owner, this.#turn, this.#onLost);
    return this.#socket;
  }
}

function checkOneWay(command: Command): OneWayCommand {
  if (!(command.verb in ASSUMED)) throw needsAnswer(command.verb);
  return command as OneWayCommand;
}
