# PJSIP's endpoints, auths and AORs, on the tables that Asterisk's own migrations make.
postgres:
  url: ${DATABASE_URL}
listen:
  actions: 8085
serve:
  - { path: /realtime/ps_endpoints, as: realtime, key: "endpoint:{id}" }
  - { path: /realtime/ps_auths, as: realtime, key: "auth:{id}" }
  - { path: /realtime/ps_aors, as: realtime, key: "aor:{id}" }
  # Asterisk lists these as it starts, and for "pjsip show". A list may have 1 MB.
  - { path: /realtime/ps_endpoints, as: realtime, when: { "id LIKE": "%" }, key: endpoints }
  - { path: /realtime/ps_aors, as: realtime, when: { "id LIKE": "%" }, key: aors }
  # The endpoints that are told of waiting messages, and the AORs with a permanent contact.
  - { path: /realtime/ps_endpoints, as: realtime, when: { "mailboxes !=": "" }, key: mwi-endpoints }
  - { path: /realtime/ps_aors, as: realtime, when: { "contact !=": "" }, key: permanent-aors }
lookups:
  - { key: "endpoint:{id}", query: select * from ps_endpoints where id = $1, watch: auto, absentTtl: 60 }
  - { key: "auth:{id}", query: select * from ps_auths where id = $1, watch: auto }
  - { key: "aor:{id}", query: select * from ps_aors where id = $1, watch: auto }
  - key: endpoints
    query: select json_strip_nulls(json_agg(e order by id)) from ps_endpoints e
    watch: auto
  - key: aors
    query: select json_strip_nulls(json_agg(a order by id)) from ps_aors a
    watch: auto
  - key: mwi-endpoints
    query: select json_strip_nulls(json_agg(e order by id)) from ps_endpoints e where mailboxes != ''
    watch: auto
  - key: permanent-aors
    query: select json_strip_nulls(json_agg(a order by id)) from ps_aors a where contact != ''
    watch: auto
