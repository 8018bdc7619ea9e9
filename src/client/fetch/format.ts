import { decodeValue, encodeValue } from '../codecs/index.js';
import { checkFlags, invalid, type Value } from '../commands/arguments.js';
import type { CodecOptions, FetchOptions } from '../commands/options.js';
import type { CacheConfig } from '../options/cache.js';
import type { Item } from '../protocol/protocol.js';

/** How `fetch` stores what was loaded, and reads it back. */
export interface Format {
  /** What to store, and the caller's result. Undefined if the loader found nothing. */
  write(loaded: unknown): { value: Value; flags: number; result: unknown } | undefined;
  read(item: Item): unknown;
}

/** Text, unless the call itself names a codec: the client's own is for `getValue` and `setValue`. */
export function formatFor(config: CacheConfig, { codec, flags }: FetchOptions & CodecOptions): Format {
  if (codec === undefined) return textFormat(checkFlags(flags ?? config.flags));
  if (flags !== undefined) throw invalid('a codec sets the flags, so give only one of codec and flags');
  return {
    write(loaded) {
      if (loaded === undefined) return undefined;
      const item = encodeValue(codec, loaded, config.compressAbove);
      // Decoded again, so that a miss gives what a hit will: JSON turns a Date into a string.
      return { value: item.value, flags: checkFlags(item.flags), result: decodeValue(codec, item) };
    },
    read: (item) => decodeValue(codec, item),
  };
}

function textFormat(flags: number): Format {
  return {
    write(loaded) {
      if (loaded === undefined || loaded === null) return undefined;
      if (typeof loaded === 'string') return { value: loaded, flags, result: loaded };
      throw invalid("a loader must give a string or undefined; for other values, pass { codec: 'json' }");
    },
    read: (item) => item.value.toString(),
  };
}
