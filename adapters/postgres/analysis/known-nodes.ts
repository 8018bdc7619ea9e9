// The parts of a parse tree that the analysis understands, as PostgreSQL 13 to 18 print them. A later release may add
// a kind or renumber one, and passing over it could hide a table or a column.
import type { Node } from './node-tree.js';

/** Some have a shorter name before PostgreSQL 15. */
const NODE_TYPES = new Set(
  `QUERY RTE RANGETBLENTRY RTEPERMISSIONINFO ALIAS RANGETBLREF RANGETBLFUNCTION TABLEFUNC TABLESAMPLECLAUSE FROMEXPR
   JOINEXPR TARGETENTRY SORTGROUPCLAUSE GROUPINGSET WINDOWCLAUSE ROWMARKCLAUSE COMMONTABLEEXPR CTESEARCHCLAUSE
   CTECYCLECLAUSE SETOPERATIONSTMT VAR CONST PARAM AGGREF GROUPINGFUNC WINDOWFUNC SUBSCRIPTINGREF FUNCEXPR NAMEDARGEXPR
   OPEXPR DISTINCTEXPR NULLIFEXPR SCALARARRAYOPEXPR BOOLEXPR SUBLINK FIELDSELECT RELABELTYPE COERCEVIAIO ARRAYCOERCEEXPR
   CONVERTROWTYPEEXPR COLLATE COLLATEEXPR CASE CASEEXPR WHEN CASEWHEN CASETESTEXPR ARRAY ARRAYEXPR ROW ROWEXPR ROWCOMPARE
   ROWCOMPAREEXPR COALESCE COALESCEEXPR MINMAX MINMAXEXPR SQLVALUEFUNCTION XMLEXPR NULLTEST BOOLEANTEST COERCETODOMAIN
   JSONFORMAT JSONRETURNING JSONVALUEEXPR JSONCONSTRUCTOREXPR JSONISPREDICATE JSONBEHAVIOR JSONEXPR JSONTABLEPATH
   JSONTABLEPATHSCAN JSONTABLESIBLINGJOIN`.split(/\s+/),
);

/** RangeTblEntry.rtekind */
export const RTE = {
  RELATION: 0,
  SUBQUERY: 1,
  JOIN: 2,
  FUNCTION: 3,
  TABLEFUNC: 4,
  VALUES: 5,
  CTE: 6,
  GROUP: 9,
};
/** JoinExpr.jointype */
export const JOIN = { INNER: 0, LEFT: 1, FULL: 2, RIGHT: 3 };
/** SubLink.subLinkType */
export const SUBLINK = { EXISTS: 0, ALL: 1, ANY: 2, ROWCOMPARE: 3, EXPR: 4, ARRAY: 6 };
/** Param.paramkind */
export const PARAM = { EXTERN: 0, SUBLINK: 2 };

/** A field that each kind of entry prints, so that one kind is not taken for another that had its number. */
const RTE_FIELDS = {
  [RTE.RELATION]: 'tablesample',
  [RTE.SUBQUERY]: 'subquery',
  [RTE.JOIN]: 'joinaliasvars',
  [RTE.FUNCTION]: 'functions',
  [RTE.TABLEFUNC]: 'tablefunc',
  [RTE.VALUES]: 'values_lists',
  [RTE.CTE]: 'ctename',
  [RTE.GROUP]: 'groupexprs',
};

const KINDS: Record<string, [field: string, known: Record<string, number>]> = {
  JOINEXPR: ['jointype', JOIN],
  SUBLINK: ['subLinkType', SUBLINK],
  PARAM: ['paramkind', PARAM],
};

/** Names the node, if the analysis does not know its type or its kind. */
export function unknownKind(node: Node): string | undefined {
  const { type } = node;
  if (!NODE_TYPES.has(type)) return type;
  if (type === 'RTE' || type === 'RANGETBLENTRY') {
    const kind = Number(node.text('rtekind'));
    return node.fields.has(RTE_FIELDS[kind] ?? '') ? undefined : `range table entry of kind ${kind}`;
  }
  const [field, known] = KINDS[type] ?? [];
  if (!field || !known) return undefined;
  const kind = Number(node.text(field));
  return Object.values(known).includes(kind) ? undefined : `${type} of kind ${kind}`;
}
