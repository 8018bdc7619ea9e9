import { requireTool } from '../rig/tools.js';

/** Drizzle on the tables of `FILMS`. */
export function drizzleOn(pool) {
  const { relations, eq, inArray } = requireTool('drizzle-orm');
  const { pgTable, integer, text, numeric, timestamp, jsonb } = requireTool('drizzle-orm/pg-core');
  const film = pgTable('film', {
    id: integer('film_id'),
    title: text(),
    rate: numeric(),
    features: text().array(),
    details: jsonb(),
    lastUpdate: timestamp('last_update', { withTimezone: true }),
  });
  const actor = pgTable('actor', { id: integer('actor_id'), name: text() });
  const filmActor = pgTable('film_actor', { actorId: integer('actor_id'), filmId: integer('film_id') });
  const payment = pgTable('payment', { id: integer(), amount: numeric() });
  const schema = {
    film,
    actor,
    filmActor,
    ofFilm: relations(film, ({ many }) => ({ cast: many(filmActor) })),
    ofCast: relations(filmActor, ({ one }) => ({
      film: one(film, { fields: [filmActor.filmId], references: [film.id] }),
      actor: one(actor, { fields: [filmActor.actorId], references: [actor.id] }),
    })),
  };
  const db = requireTool('drizzle-orm/node-postgres').drizzle({ client: pool, schema });
  return { db, film, actor, filmActor, payment, eq, inArray };
}
