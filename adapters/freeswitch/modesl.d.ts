// The part of modesl 1.2 that we use, with the members that frames.ts overrides. It ships no types.
declare module 'modesl' {
  type Headers = Record<string, string | number>;

  class Parser {
    constructor(source: { on(event: string, listener: () => void): void });
    buffer: Buffer;
    encoding: BufferEncoding;
    _onData(chunk: Buffer): void;
    _parseHeaderText(text: string): Headers;
    _parseEvent(headers: Headers, body?: string): void;
  }

  const modesl: { Parser: typeof Parser };
  export default modesl;
}
