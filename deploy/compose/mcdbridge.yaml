cache:
  servers: ${MEMCACHED_SERVERS}
postgres:
  url: ${DATABASE_URL}
lookups:
  - key: "did:{did}"
    query: select target from routes where did = $1
    watch: auto
listen:
  agi: 0.0.0.0:4573 # Asterisk
  esl: 0.0.0.0:8084 # FreeSWITCH
  gateway: 0.0.0.0:11212 # Kamailio's memcached module
  http: 0.0.0.0:9464 # the status page
# The container itself, and the ranges that Docker takes its networks from.
allow: [127.0.0.1, 10.0.0.0/8, 172.16.0.0/12, 192.168.0.0/16]
