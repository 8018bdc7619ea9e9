/* Asks the real libmemcached where keys go. The arguments set it up, in order; then it reads keys in hex, one a
 * line, and prints `host port` for each. It never connects. */
#include <libmemcached/memcached.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int main(int argc, char **argv) {
  memcached_st *memc = memcached_create(NULL);
  for (int at = 1; at + 1 < argc && memc; at += 2) {
    const char *what = argv[at], *value = argv[at + 1];
    char host[256];
    unsigned first, second;
    if (!strcmp(what, "options")) memc = memcached(*value ? value : NULL, strlen(value));
    else if (!strcmp(what, "namespace")) memcached_callback_set(memc, MEMCACHED_CALLBACK_NAMESPACE, value);
    else if (!strcmp(what, "behavior") && sscanf(value, "%u %u", &first, &second) == 2)
      memcached_behavior_set(memc, first, second);
    else if (!strcmp(what, "server") && sscanf(value, "%255s %u %u", host, &first, &second) == 3)
      first ? memcached_server_add_with_weight(memc, host, first, second)
            : memcached_server_add_unix_socket_with_weight(memc, host, second);
    else return 2;
  }
  if (!memc) return 1;

  char line[1024], key[512];
  while (fgets(line, sizeof line, stdin)) {
    size_t length = strlen(line) / 2;
    for (size_t at = 0; at < length; at++) sscanf(line + 2 * at, "%2hhx", (unsigned char *) key + at);
    const memcached_instance_st *server = memcached_server_instance_by_position(memc, memcached_generate_hash(memc, key, length));
    printf("%s %u\n", memcached_server_name(server), memcached_server_port(server));
  }
  return 0;
}
