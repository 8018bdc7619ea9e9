/** FreeSWITCH expands a variable whenever it is read, dropping `\` and `\'` as it goes, and splits `ARRAY::`. */
const WOULD_EXPAND = /\$[\\']*\{|^ARRAY::|\0/;

/** Whether FreeSWITCH would run or change this value, by whichever way it reached a variable. */
export function freeswitchWouldExpand(value: Buffer): boolean {
  return WOULD_EXPAND.test(value.toString('latin1'));
}
