// All text goes in through textContent, so a key or a table's name is never markup.
import type { State } from './report.js';

export const byId = <Kind extends HTMLElement>(id: string) => document.getElementById(id) as Kind;

export function element(tag: string, ...children: (string | Node)[]): HTMLElement {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

/** Leaves what is unchanged alone, so that a selection stays, and a screen reader does not repeat it. */
export function setText(node: Element, text: string): void {
  if (node.textContent !== text) node.textContent = text;
}

export function fillTable(id: string, rows: (string | State)[][], ifEmpty: string): void {
  const table = byId<HTMLTableElement>(id);
  const heads = [...table.querySelectorAll('th')];
  const body = table.tBodies[0] ?? table.createTBody();
  if (rows.length === 0 || body.querySelector('.empty')) body.replaceChildren();
  while (body.rows.length > rows.length) body.deleteRow(-1);
  for (const [line, cells] of rows.entries()) {
    const row = body.rows[line] ?? body.insertRow();
    for (const [column, content] of cells.entries()) {
      const cell = row.cells[column] ?? row.insertCell();
      cell.className = heads[column]?.className ?? '';
      cell.dataset.label = heads[column]?.textContent ?? '';
      if (typeof content !== 'string') cell.dataset.truth = content.truth;
      setText(cell, typeof content === 'string' ? content : content.text);
    }
  }
  if (rows.length === 0)
    Object.assign(body.insertRow().insertCell(), {
      className: 'empty',
      colSpan: heads.length,
      textContent: ifEmpty,
    });
}
