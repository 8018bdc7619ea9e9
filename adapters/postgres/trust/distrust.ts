import { type Queryable, queryRow } from '../connection/session.js';

const RECORD = `
  with added as (
    insert into mcd.sweeps (placement, server, reason, kept_by, not_before)
    select placement, server, 'it has refused a flush', '[]', 'infinity' from mcd.servers s
    where server = $1 and not exists (
      select from mcd.sweeps where (placement, server, not_before) = (s.placement, s.server, 'infinity'))
    returning id)
  select exists (select from added) as "isNews"`;

/** Has readers pass a server over until the operator asks for a sweep. False if they do so already. */
export async function recordRefusedFlush(db: Queryable, server: string): Promise<boolean> {
  return (await queryRow<{ isNews: boolean }>(db, RECORD, [server])).isNews;
}
