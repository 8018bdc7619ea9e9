// The same work through bridge.pool and a plain pool, with real ORMs.
import { join } from 'node:path';
import pg from 'pg';
import { expect, test } from 'vitest';
import { writeConfig } from '../rig/daemon.js';
import { Process, until } from '../rig/process.js';
import { requireTool, TOOLS } from '../rig/tools.js';
import { drizzleOn } from '../support/drizzle.js';
import { pooled } from '../support/pool.js';

/** Each gives `read`, which makes several queries, and `write`, which makes a transaction. */
const ORMS = {
  drizzle(pool) {
    const { db, film, actor, filmActor, eq, inArray } = drizzleOn(pool);
    return {
      read: (id) =>
        Promise.all([
          db.query.film.findFirst({
            where: eq(film.id, id),
            with: { cast: { with: { actor: true }, orderBy: filmActor.actorId } },
          }),
          db
            .select()
            .from(actor)
            .where(inArray(actor.id, [id, 3]))
            .orderBy(actor.id)
            .limit(5)
            .offset(0),
        ]),
      write: (id, text) =>
        db.transaction(async (tx) => {
          await tx.update(film).set({ title: text }).where(eq(film.id, id));
          await tx
            .update(actor)
            .set({ name: text })
            .where(eq(actor.id, id + 10));
        }),
    };
  },
  kysely(pool) {
    const { Kysely, PostgresDialect } = requireTool('kysely');
    const db = new Kysely({ dialect: new PostgresDialect({ pool }) });
    return {
      read: (id) =>
        db
          .selectFrom('film')
          .innerJoin('film_actor', 'film.film_id', 'film_actor.film_id')
          .selectAll()
          .where('film.film_id', '=', id)
          .orderBy('actor_id')
          .execute(),
      write: (id, title) =>
        db
          .transaction()
          .execute((tx) => tx.updateTable('film').set({ title }).where('film_id', '=', id).execute()),
    };
  },
  knex(pool) {
    const db = requireTool('knex')({ client: 'pg', connectionPool: pool });
    return {
      read: (id) =>
        Promise.all([
          db('film').where({ film_id: id }).first(),
          db('film').count().where('title', 'like', 'v%'),
        ]),
      write: (id, title) => db.transaction((tx) => tx('film').update({ title }).where({ film_id: id })),
    };
  },
  async "Prisma's adapter"(pool) {
    // It knows a pool by its class, so it has to share our copy of pg, as it would in one project.
    requireTool.cache[requireTool.resolve('pg')] = { exports: pg, loaded: true };
    expect(pool).toBeInstanceOf(requireTool('pg').Pool);
    const db = await new (requireTool('@prisma/adapter-pg').PrismaPg)(pool).connect();
    const query = (sql, ...args) => ({
      sql,
      args,
      argTypes: args.map(() => ({ scalarType: 'unknown', arity: 'scalar' })),
    });
    return {
      read: (id) =>
        db.queryRaw(
          query('SELECT * FROM "public"."film" WHERE ("film_id" = $1 AND 1=1) LIMIT $2 OFFSET $3', id, 1, 0),
        ),
      write: (id, title) => db.executeRaw(query('UPDATE film SET title = $2 WHERE film_id = $1', id, title)),
    };
  },
};

test.each(Object.keys(ORMS))('%s gets the same through both pools', async (name) => {
  const { pool, plain, opened, change } = await pooled();
  const [ours, theirs] = [await ORMS[name](pool), await ORMS[name](plain)];
  const compare = async () => {
    for (const id of [1, 2, 99]) expect(await ours.read(id)).toStrictEqual(await theirs.read(id));
  };
  await until(async () => {
    await ours.read(1);
    // Knex also asks for the server's version.
    const reads = opened.stats().queries.filter(({ query }) => /film|actor/.test(query));
    return reads.length > 0 && reads.every(({ hits }) => hits > 0);
  }, 'a hit of each query');
  for (let turn = 0; turn < 10; turn++) {
    await compare();
    await ours.write(1 + (turn % 2), `v${turn}`);
    await compare();
    await change(
      `update film set rate = ${turn} where film_id = 2; update actor set name = name || 'x' where actor_id = 3`,
    );
  }
  expect(opened.stats().queries.filter(({ hits }) => hits > 10).length).toBeGreaterThan(0);
});

test("an idle bridge adds no spans to OpenTelemetry's, and a program's own queries keep theirs", async () => {
  const { written } = await pooled({ invalidate: false });
  const program = `
    const tool = require('node:module').createRequire(${JSON.stringify(join(TOOLS, 'package.json'))});
    const { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } = tool('@opentelemetry/sdk-trace-base');
    const exporter = new InMemorySpanExporter();
    new (tool('@opentelemetry/instrumentation-pg').PgInstrumentation)().setTracerProvider(
      new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }));
    require('mcdbridge/bridge').openBridge(${JSON.stringify(writeConfig(written))}, { invalidate: true }).then(async (bridge) => {
      // Long enough for each of the background checks to have run.
      await new Promise((resolve) => setTimeout(resolve, 3000));
      const idle = exporter.getFinishedSpans().length;
      await bridge.pool.query('update film set rate = 1');
      await bridge.close();
      console.log(idle, exporter.getFinishedSpans().filter(({ name }) => /update/i.test(name)).length);
    });`;
  const running = new Process(process.execPath, ['-e', program]);
  expect([await running.exited, running.output]).toEqual([0, '0 1\n']);
});
