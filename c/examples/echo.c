// A server and a client in two processes.
//
//   cc echo.c $(pkg-config --cflags --libs shmpipe) -o echo
#define _POSIX_C_SOURCE 200809L
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include <shmpipe.h>

static void check(shmpipe_result result) {
  if (result != SHMPIPE_OK) {
    fprintf(stderr, "%s\n", shmpipe_last_error());
    exit(1);
  }
}

static void client(const char *address) {
  shmpipe_connection *connection;
  const uint8_t *bytes;
  size_t length;
  check(shmpipe_connect(NULL, address, &connection));
  check(shmpipe_send(connection, "hello", 5, -1));
  check(shmpipe_recv(connection, -1, &bytes, &length));
  printf("%.*s\n", (int)length, (const char *)bytes);
  shmpipe_connection_free(connection);
}

static void server(shmpipe_listener *listener) {
  shmpipe_connection *connection;
  const uint8_t *bytes;
  size_t length;
  shmpipe_result result;
  check(shmpipe_accept(listener, -1, &connection));
  while ((result = shmpipe_recv(connection, -1, &bytes, &length)) != SHMPIPE_CLOSED) {
    check(result);
    check(shmpipe_send(connection, bytes, length, -1));
  }
  shmpipe_connection_free(connection);
}

int main(void) {
  shmpipe_listener *listener;
  const char *address;
  check(shmpipe_listen(NULL, NULL, &listener));  // or a name of your own, such as "render"
  check(shmpipe_listener_address(listener, &address));

  int status = 0;
  pid_t child = fork();
  if (child < 0) return 1;
  if (child == 0) {
    client(address);
  } else {
    server(listener);
    wait(&status);
  }
  shmpipe_listener_free(listener);
  return status != 0;
}
