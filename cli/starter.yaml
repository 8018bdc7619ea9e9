# yaml-language-server: $schema=SCHEMA
# Every section may be left out. "mcdbridge check" shows the result, with the defaults filled in.
# ${NAME} reads the environment, and ${file:/run/secrets/name} a file.

cache:
  # If other programs share these servers, write them exactly as they do, in the same order.
  servers: [127.0.0.1:11211]
  # import: /etc/asterisk/memcached.conf   # or take them from another tool's file, and drop the line above
  # namespace: "pbx:"                      # put before every key
  # defaultTtl: 0                          # seconds; 0 never expires
# To cache queries, fill in the next two sections. "mcdbridge explain" shows what each
# query depends on, and "mcdbridge install" makes the triggers.

# postgres:
#   url: ${DATABASE_URL}

# lookups:
#   - key: "did:{did}"                     # placeholders bind to $1, $2 and so on
#     query: select target from routes where did = $1
#     watch: auto                          # works out the triggers from the query, joins included
#   - key: "rate:{number}"
#     query: select cents from rates where prefix = $1
#     longestPrefix: rates.prefix          # answers for the longest prefix of the number
#     watch: auto

# Lookups with "watch: auto" do not need this section. It clears keys that other programs cache themselves.
# watch:
#   - table: public.users
#     keys: ["user:{id}"]                  # {id} is a column; a change clears the old and the new key

# Only the listeners named here start. A port with no address listens on loopback.
listen:
  http: 9464 # the status page, /healthz, /readyz and /metrics
  # agi: 4573                              # Asterisk
  # esl: 8084                              # FreeSWITCH
  # actions: 8085                          # the actions over HTTP, for any switch or program
  # gateway: 11212                         # Kamailio's memcached module

# Who may connect. Required for any listener that is not on loopback.
# allow: [192.0.2.0/24]
