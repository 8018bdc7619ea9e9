// Scripts that all name one server, and patterns for modparam. The slow suite puts them to a real Kamailio.
export const servers = (value, call = 'modparam', module = 'memcached') =>
  `${call}("${module}", "servers", ${value})`;

/** They take HOST, PORT and CACHE, which is both, from the environment. They may include `cache-site.cfg`. */
export const SCRIPTS = [
  `#!substdef "!WHERE!$env(CACHE)!g"\n${servers('"WHERE"')}`,
  `#!substdefs "!WHERE!$env(HOST):$(env(PORT))!g" # "the cache"\n${servers('WHERE')}`,
  `#!defenv P=PORT\n#!subst "/WHERE/$env(HOST):$defn(P)/"\n${servers('"WHERE"')}`,
  `#!subst "/WHERE/$def(LATER)/"\n#!defenv LATER=CACHE\n${servers('"WHERE"')}`,
  `#!trydefenvs C=CACHE\n#!trydef C "other"\n${servers('C')}`,
  servers('"$env(HOST):$env(PORT)"', 'modparamx'),
  `#!defenv CACHE\n${servers('$def(CACHE)', 'modparamx')}\n#!redefine CACHE other`,
  `#!define M memc\n${servers('$env(CACHE)', 'modparamx', '$def(M).*')}`,
  '#!define KIND site\n#!substdef "!WHICH!$def(KIND)!g"\ninclude_file "cache-WHICH.cfg"',
  '#!define KIND site\n#!substdef "!WHICH!$def(KIND)!g"\n#!import_file "cache-WHICH.cfg"',
  `#!subst "/where/$env(CACHE)/i"\n${servers('"WHERE"')}`,
  `#!subst "/^local.ost$/$env(CACHE)/"\n#!subst "/^host/other/"\n${servers('"localhost"')}`,
  `#!subst ":a\\\\.b:$env(HOST)\\\\:$env(PORT):"\n#!subst "/sips?:[0-9]+|tel:/x/"\n${servers('"a.b"')}`,
  `#!ifndef A\n#!else # to Kamailio, this line is a comment\n${servers('$env(CACHE)', 'modparamx')}\n#!endif`,
];
export const INCLUDED = `${servers('$env(CACHE)', 'modparamx')}\n`;

export const MATCHING = [
  'memc.*',
  'MEM[a-d]+hed',
  'x|mem(cache)?d',
  '^[[:alpha:]]{9}$',
  '(me)(m|x){1,3}[^x]*',
  'mem\\\\w+',
  '((((.*)*)*)*)*d',
  'x)|(emc.*',
  '[]m]e.{,7}',
];
export const NOT_MATCHING = ['memc', 'memc*', 'emc.*', '.{10,}', 'mem[^C].*', 'mem\\\\.*', '((((.*)*)*)*)*y'];
