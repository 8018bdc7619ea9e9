// Answers a switch's own kind of request from a lookup, as the config's `serve` says.
import { isUtf8 } from 'node:buffer';
import { messageOf } from '../../src/common/errors.js';
import { parseKeyTemplate } from '../../src/common/key-template.js';
import { lookupFor, type Served } from '../../src/config/serve.js';
import { resultOf } from '../../src/dialplan/outcome.js';
import { Result } from '../../src/dialplan/results.js';
import type { Services } from '../../src/lookups/reads/services.js';
import type { Endpoint, Form, Protocol } from './endpoint.js';
import { pairsIn } from './fields.js';
import { REALTIME } from './realtime.js';
import { Refusal } from './refusal.js';
import { checkMethod, formOf, type HttpRequest, pathOf } from './request.js';
import { resultResponse } from './response.js';
import { XML_CURL } from './xml-curl.js';

const PROTOCOLS: Record<Served['as'], Protocol> = { xml_curl: XML_CURL, realtime: REALTIME };

/** Undefined if the path is none of theirs. */
export function endpointFor(request: HttpRequest, all: Served[] = []): Endpoint | undefined {
  const path = all.length > 0 ? pathOf(request).replace(/\/+/g, '/').replace(/\/$/, '') : '';
  const suffixOf = (entry: Served) => path.slice(entry.path.length);
  const entries = all.filter(
    (entry) => path.startsWith(entry.path) && PROTOCOLS[entry.as].suffixes.includes(suffixOf(entry)),
  );
  const [first] = entries;
  if (!first) return undefined;
  const [protocol, suffix] = [PROTOCOLS[first.as], suffixOf(first)];

  return async (_request, deadline, { services, log, onAction }) => {
    const startedAt = performance.now();
    checkMethod(request, 'GET', 'POST');
    const form: Form = new Map();
    for (const [name, value] of pairsIn(formOf(request))) {
      if (!form.has(name)) form.set(name, []);
      form.get(name)?.push(value);
    }
    const answering = async () => {
      const entry = entries.find((each) => fits(each, form, protocol));
      if (!entry && protocol.expectsEntry)
        log?.warn({ path, fields: namesIn(form) }, 'no entry of serve fits a request');
      const value = entry && (await readFor(entry, form, protocol, services));
      const used = entry ? fieldsOf(entry) : [];
      return protocol.respond(value, suffix, new Map([...form].filter(([name]) => !used.includes(name))));
    };
    const response =
      protocol.answerAlone?.(suffix) ??
      (await deadline.limit(answering).catch((error) => {
        if (error instanceof Refusal) throw error;
        log?.warn({ path, error: messageOf(error) }, 'cannot answer a switch');
        return resultResponse(resultOf(error), '');
      }));
    const result = Number(response.headers['Mcd-Result'] ?? Result.SUCCESS);
    onAction?.(first.as, result, (performance.now() - startedAt) / 1000);
    return { response };
  };
}

const fieldsOf = ({ when = {}, key }: Served) => [...Object.keys(when), ...parseKeyTemplate(key).names];

/** For the log, and so without the values, which may be secrets. */
const namesIn = (form: Form) => [...form.keys()].slice(0, 10).map((name) => name.slice(0, 40));

function fieldIn(form: Form, name: string): Buffer | undefined {
  const [value, ...others] = form.get(name) ?? [];
  // One of them may be a caller's text that the switch did not encode.
  if (others.some((other) => !value?.equals(other))) throw new Refusal(400, 'a field is given twice');
  return value;
}

function fits(entry: Served, form: Form, { mayLeave }: Protocol): boolean {
  const used = fieldsOf(entry);
  return (
    Object.entries(entry.when ?? {}).every(
      ([name, text]) => fieldIn(form, name)?.toString() === String(text),
    ) &&
    used.every((name) => form.has(name)) &&
    [...form.keys()].every((name) => mayLeave(name) || used.includes(name))
  );
}

/** The fields go straight to the parameters. Matching the key would let one that holds a separator spill into the next. */
async function readFor(
  entry: Served,
  form: Form,
  { asStored }: Protocol,
  { lookups, strict }: Services,
): Promise<Buffer | undefined> {
  const found = lookups && lookupFor(entry, lookups.all);
  if (!found) throw new Error(`no lookup has the key ${entry.key}`);
  const fields = parseKeyTemplate(entry.key).names.map((name) => fieldIn(form, name) ?? Buffer.alloc(0));
  // No row holds such text.
  if (fields.some((field) => !isUtf8(field) || field.includes(0))) return undefined;
  const parameters = found.parameters.map((marked) =>
    marked.replaceAll('\0', () => asStored(String(fields.shift()))),
  );
  return lookups.getFor(found.lookup, parameters, strict);
}
