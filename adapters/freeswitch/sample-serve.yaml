# A directory and a dialplan for many tenants, on the tables in sample-serve.sql.
postgres:
  url: ${DATABASE_URL}
listen:
  actions: 8085
serve:
  - path: /freeswitch
    as: xml_curl
    when: { section: directory }
    key: "dir:{domain}/{user}"
  - path: /freeswitch
    as: xml_curl
    when: { section: dialplan }
    key: "plan:{Hunt-Context}"
lookups:
  # xmlattributes escapes what XML needs. The translate keeps FreeSWITCH from running a name as a function.
  - key: "dir:{domain}/{user}"
    query: |
      select xmlelement(name document, xmlattributes('freeswitch/xml' as type),
        xmlelement(name section, xmlattributes('directory' as name),
          xmlelement(name domain, xmlattributes(t.domain as name),
            xmlelement(name "user", xmlattributes(e.extension as id, e.number_alias as "number-alias"),
              xmlelement(name params, xmlelement(name param, xmlattributes('password' as name, e.password as value))),
              xmlelement(name variables,
                xmlelement(name variable, xmlattributes('user_context' as name, t.domain as value)),
                xmlelement(name variable,
                  xmlattributes('effective_caller_id_name' as name, translate(e.caller_name, '$', '') as value)))))))
      from extensions e join tenants t on t.id = e.tenant
      where t.domain = $1 and t.enabled and (e.extension = $2 or e.number_alias = $2)
      order by e.extension <> $2, e.extension
    watch: auto
    absentTtl: 60
  - key: "plan:{context}"
    query: |
      select xmlelement(name document, xmlattributes('freeswitch/xml' as type),
        xmlelement(name section, xmlattributes('dialplan' as name),
          xmlelement(name context, xmlattributes($1::text as name), xmlagg(
            xmlelement(name extension, xmlattributes(position as name),
              xmlelement(name condition, xmlattributes('destination_number' as field, pattern as expression),
                xmlelement(name action, xmlattributes(application, data))))
            order by context = 'global', position))))
      from dialplan where context in ($1, 'global')
      having bool_or(context = $1)
    watch: auto
