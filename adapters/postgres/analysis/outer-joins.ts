// An outer join keeps the rows that match none, so its condition cannot rule them out. That changes if a condition
// further out drops those rows, as `b.id = $1` does after `a left join b`.

/** A side of an outer join that is filled with NULLs where the other has a row that matches none. */
export interface NullableSide {
  /** Its FROM items. */
  indexes: number[];
  /** Applies the join's condition to the other side. */
  thinOtherSide(): void;
}

/** Those of one SELECT. */
export class OuterJoins {
  #joins: Set<NullableSide>[] = [];

  /** Inner ones first, and each after its own condition has been recorded. */
  add(sides: NullableSide[]): void {
    this.#joins.push(new Set(sides));
  }

  /** Notes that rows count for nothing where this FROM item is NULL. */
  require(index: number): void {
    const joins = this.#joins;
    for (const [at, sides] of joins.entries()) {
      const side = [...sides].find(({ indexes }) => indexes.includes(index));
      if (!side) continue;
      sides.delete(side);
      // What this join's condition requires in turn holds only for the joins inside it.
      this.#joins = joins.slice(0, at);
      side.thinOtherSide();
      this.#joins = joins;
    }
  }
}
