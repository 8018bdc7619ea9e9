// For what pg's own queries cannot send: messages of the extended protocol, one by one.
import type pg from 'pg';
import { ignore } from '../../../src/common/errors.js';

/** Sends what `write` writes and a Sync in one packet, and waits until the server is ready again. */
export function exchange<Row>(
  client: pg.ClientBase,
  write: (connection: pg.Connection) => void,
  onRow: (row: Row) => void = ignore,
  onColumns: (columns: { name: string }[]) => void = ignore,
): Promise<void> {
  return new Promise((resolve, reject) => {
    const query = {
      submit(connection: pg.Connection) {
        connection.stream.cork();
        write(connection);
        connection.sync();
        connection.stream.uncork();
      },
      // pg wraps this, to clear its own timer.
      callback: (error?: Error) => (error ? reject(error) : resolve()),
      handleDataRow: ({ fields }: { fields: Row }) => onRow(fields),
      handleRowDescription: ({ fields }: { fields: { name: string }[] }) => onColumns(fields),
      handleCommandComplete: ignore,
      handleError: (error: Error) => query.callback(error),
      handleReadyForQuery: () => query.callback(),
    };
    client.query(query);
  });
}

/** The names of a query's columns. It takes no values for the parameters, since a domain may forbid even NULL. */
export async function columnsOf(client: pg.ClientBase, text: string): Promise<string[]> {
  let names: string[] = [];
  const write = (connection: pg.Connection) => {
    connection.parse({ name: '', text, types: [] }, true);
    connection.describe({ type: 'S', name: '' }, true);
  };
  await exchange(client, write, ignore, (columns) => (names = columns.map(({ name }) => name)));
  return names;
}
