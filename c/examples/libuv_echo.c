// An echo server in a libuv loop, which never waits for a client. It ends when its first client has gone.
//
//   cc libuv_echo.c $(pkg-config --cflags --libs shmpipe libuv) -o libuv_echo && ./libuv_echo render
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>

#include <shmpipe.h>
#include <uv.h>

static shmpipe_listener *listener;
static shmpipe_connection *connection;
static uv_poll_t clients, messages, room;

static void check(shmpipe_result result) {
  if (result != SHMPIPE_OK) {
    fprintf(stderr, "%s\n", shmpipe_last_error());
    exit(1);
  }
}

static void on_message(uv_poll_t *, int, int);
static void on_room(uv_poll_t *, int, int);

// While an answer waits for room, no message is received, so the last one stays where it is.
static void after_send(shmpipe_result result) {
  if (result == SHMPIPE_WOULD_BLOCK) {
    uv_poll_stop(&messages);
    uv_poll_start(&room, UV_READABLE, on_room);
  } else {
    check(result);
    uv_poll_stop(&room);
    uv_poll_start(&messages, UV_READABLE, on_message);
  }
}

static void on_room(uv_poll_t *poll, int status, int events) {
  (void)poll, (void)status, (void)events;
  after_send(shmpipe_send_continue(connection));
}

static void on_message(uv_poll_t *poll, int status, int events) {
  (void)poll, (void)status, (void)events;
  const uint8_t *bytes;
  size_t length;
  shmpipe_result result = shmpipe_recv(connection, 0, &bytes, &length);
  if (result == SHMPIPE_OK) {
    after_send(shmpipe_send_begin(connection, bytes, length, NULL, 0));
  } else if (result != SHMPIPE_WOULD_BLOCK) {
    uv_close((uv_handle_t *)&messages, NULL);
    uv_close((uv_handle_t *)&room, NULL);
  }
}

static void on_client(uv_poll_t *poll, int status, int events) {
  (void)status, (void)events;
  shmpipe_result result = shmpipe_accept(listener, 0, &connection);
  if (result == SHMPIPE_WOULD_BLOCK) return;
  check(result);
  uv_close((uv_handle_t *)poll, NULL);

  int fd;
  check(shmpipe_connection_send_ready_fd(connection, &fd));
  uv_poll_init(poll->loop, &room, fd);
  check(shmpipe_connection_recv_ready_fd(connection, &fd));
  uv_poll_init(poll->loop, &messages, fd);
  uv_poll_start(&messages, UV_READABLE, on_message);
}

int main(int count, char **arguments) {
  int fd;
  check(shmpipe_listen(NULL, count > 1 ? arguments[1] : "render", &listener));
  check(shmpipe_listener_fd(listener, &fd));
  uv_poll_init(uv_default_loop(), &clients, fd);
  uv_poll_start(&clients, UV_READABLE, on_client);
  puts("listening");
  fflush(stdout);
  uv_run(uv_default_loop(), UV_RUN_DEFAULT);

  shmpipe_connection_free(connection);
  shmpipe_listener_free(listener);
  return uv_loop_close(uv_default_loop());
}
