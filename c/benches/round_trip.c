// Prints the nanoseconds of an 8-byte round trip between two processes, as round_trip.rs does from Rust.
#define _GNU_SOURCE
#include <time.h>

#include "../tests/check.h"

enum { WARM_UP = 20000, TRIPS = 300000 };

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1e9 + time.tv_nsec;
}

int main(void) {
  shmpipe_listener *listener;
  shmpipe_connection *connection;
  const char *address;
  const uint8_t *bytes;
  size_t length;
  OK(shmpipe_listen(NULL, NULL, &listener));
  OK(shmpipe_listener_address(listener, &address));
  pid_t child = fork_child();
  if (child == 0) {
    OK(shmpipe_connect(NULL, address, &connection));
    while (shmpipe_recv(connection, -1, &bytes, &length) == SHMPIPE_OK) OK(shmpipe_send(connection, bytes, length, -1));
    return 0;
  }

  OK(shmpipe_accept(listener, -1, &connection));
  double start = 0;
  for (uint64_t trip = 0; trip < WARM_UP + TRIPS; trip++) {
    if (trip == WARM_UP) start = now();
    OK(shmpipe_send(connection, &trip, sizeof trip, -1));
    OK(shmpipe_recv(connection, -1, &bytes, &length));
    CHECK(length == sizeof trip && memcmp(bytes, &trip, sizeof trip) == 0);
  }
  printf("%f\n", (now() - start) / TRIPS);
  shmpipe_connection_free(connection);
  join_child(child);
  return 0;
}
