// The C side of the tests between languages; test_languages.py has the exchange.
#define _GNU_SOURCE
#include "check.h"

static shmpipe_connection *connection;
static const uint8_t *bytes;
static size_t length;

static void serve(void) {
  shmpipe_buffer *numbers, *copy, *frozen;
  OK(shmpipe_recv(connection, -1, &bytes, &length));
  OK(shmpipe_take_buffer(connection, &numbers));
  for (size_t index = 0; index < shmpipe_buffer_length(numbers); index++) shmpipe_buffer_mutable_data(numbers)[index]++;
  OK(shmpipe_buffer_new(length, &copy));
  memcpy(shmpipe_buffer_mutable_data(copy), bytes, length);
  OK(shmpipe_buffer_new_frozen(bytes, length, &frozen));
  OK(shmpipe_send_buffers(connection, "done", 4, (const shmpipe_buffer *[]){copy, frozen}, 2, -1));
  shmpipe_buffer_free(numbers);
  shmpipe_buffer_free(copy);
  shmpipe_buffer_free(frozen);
  GIVES(SHMPIPE_CLOSED, shmpipe_recv(connection, -1, &bytes, &length));
}

static void ask(void) {
  shmpipe_buffer *numbers, *middle, *copy;
  OK(shmpipe_buffer_new(6, &numbers));
  memcpy(shmpipe_buffer_mutable_data(numbers), "\0\1\2\3\4\5", 6);
  OK(shmpipe_buffer_slice(numbers, 2, 3, &middle));
  OK(shmpipe_send_buffers(connection, "add one", 7, (const shmpipe_buffer *[]){middle}, 1, -1));
  OK(shmpipe_recv(connection, -1, &bytes, &length));
  CHECK(length == 4 && memcmp(bytes, "done", 4) == 0 && memcmp(shmpipe_buffer_data(numbers), "\0\1\3\4\5\5", 6) == 0);
  for (int count = 0; count < 2; count++) {
    OK(shmpipe_take_buffer(connection, &copy));
    CHECK(shmpipe_buffer_length(copy) == 7 && memcmp(shmpipe_buffer_data(copy), "add one", 7) == 0);
    shmpipe_buffer_free(copy);
  }
  shmpipe_buffer_free(middle);
  shmpipe_buffer_free(numbers);
}

int main(int count, char **arguments) {
  CHECK(count == 3);
  if (strcmp(arguments[1], "listen") == 0) {
    shmpipe_listener *listener;
    OK(shmpipe_listen(NULL, arguments[2], &listener));
    CHECK(puts("listening") > 0 && fflush(stdout) == 0);
    OK(shmpipe_accept(listener, -1, &connection));
    shmpipe_listener_free(listener);
    serve();
  } else {
    OK(shmpipe_connect(NULL, arguments[2], &connection));
    ask();
  }
  shmpipe_connection_free(connection);
  return 0;
}
