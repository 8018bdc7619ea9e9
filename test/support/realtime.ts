// An Asterisk that takes registrations, configured as the sample says.
import { startAsterisk } from '../rig/asterisk.js';
import { freePort } from '../rig/process.js';
import { readText } from './docs.js';

/** Asterisk's own tables, cut down to some of their columns. */
export const PJSIP_TABLES = `create type ast_bool_values as enum ('0', '1', 'off', 'on', 'false', 'true', 'no', 'yes');
  create table ps_endpoints (id varchar(255) unique not null, transport varchar(40), aors varchar(2048), auth varchar(255),
    context varchar(40), disallow varchar(200), allow varchar(200), direct_media ast_bool_values, mailboxes varchar(40), callerid varchar(40));
  create table ps_auths (id varchar(255) unique not null, auth_type varchar(20), nonce_lifetime int, password varchar(80), realm varchar(255), username varchar(40));
  create table ps_aors (id varchar(255) unique not null, contact varchar(255), max_contacts int, remove_existing ast_bool_values, qualify_frequency int);
  create table ps_contacts (id varchar(255) unique not null, uri varchar(511), expiration_time bigint, qualify_frequency int,
    outbound_proxy varchar(255), path text, user_agent varchar(255), qualify_timeout float, reg_server varchar(255),
    authenticate_qualify ast_bool_values, via_addr varchar(40), via_port int, call_id varchar(255), endpoint varchar(255),
    prune_on_boot ast_bool_values, qualify_2xx_only ast_bool_values);`;

export const pjsipPhones = (count: number) => `
  insert into ps_endpoints (id, aors, auth, context, disallow, allow, direct_media)
    select n, n, n, 'inside', 'all', 'ulaw', 'no' from generate_series(100, ${99 + count}) n;
  insert into ps_auths (id, auth_type, username, password) select id, 'userpass', id, 'old +&=%' from ps_endpoints;
  insert into ps_aors (id, max_contacts, remove_existing) select id, 1, 'yes' from ps_endpoints;`;

const MODULES =
  `res_config_curl res_config_pgsql res_sorcery_config res_sorcery_memory res_sorcery_astdb res_sorcery_realtime
  res_pjproject res_pjsip res_pjsip_registrar res_pjsip_authenticator_digest res_pjsip_endpoint_identifier_user func_sorcery func_realtime
  codec_ulaw`.split(/\s+/);

/** With no `actionsPort`, it reads everything from PostgreSQL. */
export async function startRealtimeAsterisk(url: string, actionsPort?: number, dialplan = '') {
  const [, extconfig, sorcery, globals] = readText('adapters/asterisk/sample-realtime.conf').split(
    /^; For .*/m,
  );
  const { hostname, port, pathname, username, password } = new URL(url);
  const sipPort = await freePort();
  const pbx = await startAsterisk(globals + dialplan, {
    modules: MODULES,
    configs: {
      res_pgsql: `[general]\ndbhost=${hostname}\ndbport=${port}\ndbname=${pathname.slice(1)}\ndbuser=${username}\ndbpass=${password}`,
      extconfig: actionsPort
        ? extconfig.replaceAll(':8085', `:${actionsPort}`)
        : extconfig.replace(/curl,.*/g, 'pgsql,general'),
      sorcery,
      pjsip: `[udp]\ntype=transport\nprotocol=udp\nbind=127.0.0.1:${sipPort}`,
    },
  });
  return { ...pbx, sipPort };
}
