// FreeSWITCH's mod_xml_curl.
import { ActionError, Result } from '../../src/dialplan/results.js';
import type { Protocol } from './endpoint.js';
import { resultResponse } from './response.js';

const NOT_FOUND = `<document type="freeswitch/xml">
  <section name="result"><result status="not found"/></section>
</document>
`;

/** The preprocessor can run programs. It expands `$${name}` first, so that could splice a command together. */
const PREPROCESSED = /x-pre-process|<!--#|\$\$\{/i;

export const XML_CURL: Protocol = {
  suffixes: [''],
  mayLeave: () => true,
  expectsEntry: false,
  asStored: (field) => field,
  respond(value) {
    const xml = value?.toString('latin1');
    if (xml && PREPROCESSED.test(xml))
      throw new ActionError(Result.NOT_PLAIN_TEXT, "the value has a command for FreeSWITCH's preprocessor");
    const { headers, body } = resultResponse(xml ? Result.SUCCESS : Result.NOT_FOUND, xml || NOT_FOUND);
    return { status: 200, headers: { ...headers, 'Content-Type': 'text/xml; charset=utf-8' }, body };
  },
};
