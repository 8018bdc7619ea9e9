cache:
  servers: ${MEMCACHED_SERVERS}
postgres:
  url: ${DATABASE_URL}
watch:
  - table: public.routes
    keys: ["did:{did}"]
lookups:
  - key: "did:{did}"
    query: select target from routes where did = $1
    ttl: 300
listen:
  agi: 0.0.0.0:4573
  esl: 0.0.0.0:8084
  gateway: 0.0.0.0:11212
  http: 0.0.0.0:9464
# The container itself, and the ranges that Docker takes its networks from.
allow: [127.0.0.1, 10.0.0.0/8, 172.16.0.0/12, 192.168.0.0/16]
