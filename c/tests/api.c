// The C functions.
#define _GNU_SOURCE
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <sys/resource.h>

#include "check.h"

#define RING 4096
#define LARGE (5 << 20)

static shmpipe_context *context;
static shmpipe_listener *listener;
static shmpipe_connection *client, *server;
static const char *address;
static const uint8_t *bytes;
static size_t length;
static uint8_t pattern[LARGE];

static void listen_in(shmpipe_context *in) {
  OK(shmpipe_listen(in, NULL, &listener));
  OK(shmpipe_listener_address(listener, &address));
}

static void connect_both(void) {
  listen_in(context);
  OK(shmpipe_connect(context, address, &client));
  OK(shmpipe_accept(listener, -1, &server));
}

static void use_settings(shmpipe_settings *settings) {
  OK(shmpipe_context_new(settings, &context));
  shmpipe_settings_free(settings);
}

// With no periodic check, a lost wake-up is a hang.
static void connect_with_small_rings(void) {
  shmpipe_settings *settings;
  OK(shmpipe_settings_new(&settings));
  OK(shmpipe_settings_set_inbox_capacity(settings, RING));
  OK(shmpipe_settings_set_check_interval(settings, -1));
  use_settings(settings);
  connect_both();
}

// Runs `body` on a client in another process.
static pid_t with_client(void (*body)(void)) {
  listen_in(NULL);
  pid_t child = fork_child();
  if (child == 0) {
    OK(shmpipe_connect(NULL, address, &client));
    body();
    shmpipe_connection_free(client);
    _exit(0);
  }
  OK(shmpipe_accept(listener, -1, &server));
  return child;
}

static void expect(shmpipe_connection *connection, const void *expected, size_t size) {
  OK(shmpipe_recv(connection, -1, &bytes, &length));
  CHECK(length == size && bytes != NULL && memcmp(bytes, expected, size) == 0);
}

static bool is_readable(int fd, int milliseconds) {
  return poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, milliseconds) == 1;
}

static void echo(void) {
  while (shmpipe_recv(client, -1, &bytes, &length) == SHMPIPE_OK) OK(shmpipe_send(client, bytes, length, -1));
}

static void messages_of_any_size_cross_between_processes(void) {
  pid_t child = with_client(echo);
  const size_t sizes[] = {0, 1, 8, 4097, LARGE, 3, 100000};
  for (size_t index = 0; index < sizeof sizes / sizeof *sizes; index++) {
    OK(shmpipe_send(server, sizes[index] ? pattern : NULL, sizes[index], 30000 * MILLISECOND));
    expect(server, pattern, sizes[index]);
  }
  shmpipe_credentials peer;
  OK(shmpipe_connection_peer_credentials(server, &peer));
  CHECK(peer.pid == (uint32_t)child && peer.uid == geteuid() && peer.gid == getegid());

  OK(shmpipe_connection_close_send(server));
  GIVES(SHMPIPE_CLOSED, shmpipe_recv(server, -1, &bytes, &length));
  CHECK(bytes == NULL && length == 0);
  join_child(child);
}

static void say_last_words(void) {
  OK(shmpipe_send(client, "last", 4, -1));
  raise(SIGKILL);
}

static void a_death_follows_the_last_message_and_raises_no_signal(void) {
  CHECK(waitpid(with_client(say_last_words), NULL, 0) > 0);
  shmpipe_buffer *buffer;
  OK(shmpipe_buffer_new(1, &buffer));
  // This one writes to the socket, where a C program would get SIGPIPE.
  shmpipe_send_buffers(server, "", 0, (const shmpipe_buffer *[]){buffer}, 1, -1);
  shmpipe_buffer_free(buffer);
  expect(server, "last", 4);
  GIVES(SHMPIPE_PEER_DIED, shmpipe_recv(server, -1, &bytes, &length));
  GIVES(SHMPIPE_PEER_DIED, shmpipe_send(server, "", 0, -1));
  CHECK(strstr(shmpipe_last_error(), "died"));
}

static void timeouts_and_never_waiting_are_told_apart(void) {
  connect_with_small_rings();
  shmpipe_connection *none = server;
  GIVES(SHMPIPE_WOULD_BLOCK, shmpipe_accept(listener, 0, &none));
  CHECK(none == NULL);
  GIVES(SHMPIPE_TIMED_OUT, shmpipe_accept(listener, MILLISECOND, &none));
  GIVES(SHMPIPE_WOULD_BLOCK, shmpipe_recv(server, 0, &bytes, &length));
  GIVES(SHMPIPE_TIMED_OUT, shmpipe_recv(server, 1, &bytes, &length));
  GIVES(SHMPIPE_INVALID_ARGUMENT, shmpipe_recv(server, -2, &bytes, &length));
  GIVES(SHMPIPE_WOULD_BLOCK, shmpipe_recv_into(server, 0, NULL, 0, &length));
  GIVES(SHMPIPE_TIMED_OUT, shmpipe_recv_into(server, MILLISECOND, NULL, 0, &length));

  const struct iovec part = {pattern, LARGE};
  GIVES(SHMPIPE_TOO_LARGE, shmpipe_send(server, pattern, LARGE, 0));
  GIVES(SHMPIPE_TOO_LARGE, shmpipe_send_vectored(server, &part, 1, 0));
  GIVES(SHMPIPE_TIMED_OUT, shmpipe_send(server, pattern, LARGE, MILLISECOND));
  GIVES(SHMPIPE_TIMED_OUT, shmpipe_send_vectored(server, &part, 1, MILLISECOND));
  GIVES(SHMPIPE_WOULD_BLOCK, shmpipe_send_buffers(server, pattern, LARGE, NULL, 0, 0));
  GIVES(SHMPIPE_WOULD_BLOCK, shmpipe_recv(client, 0, &bytes, &length));
  OK(shmpipe_send(server, "whole", 5, INT64_MAX));
  expect(client, "whole", 5);
}

static void a_message_that_does_not_fit_is_kept(void) {
  connect_both();
  for (int watched = 0; watched < 2; watched++) {
    int fd;
    if (watched) OK(shmpipe_connection_recv_ready_fd(client, &fd));
    char *room = malloc(10);
    shmpipe_buffer *buffer;
    OK(shmpipe_buffer_new(7, &buffer));
    OK(shmpipe_send_buffers(server, pattern, 11, (const shmpipe_buffer *[]){buffer}, 1, -1));
    OK(shmpipe_send(server, pattern, 10, -1));
    shmpipe_buffer_free(buffer);

    for (int again = 0; again < 2; again++) {
      GIVES(SHMPIPE_TOO_LARGE, shmpipe_recv_into(client, 0, room, 10, &length));
      CHECK(length == 11);
    }
    expect(client, pattern, 11);
    OK(shmpipe_take_buffer(client, &buffer));
    CHECK(shmpipe_buffer_length(buffer) == 7);
    OK(shmpipe_recv_into(client, 0, room, 10, &length));
    CHECK(length == 10 && memcmp(room, pattern, 10) == 0);
    shmpipe_buffer_free(buffer);
    free(room);
  }
}

static void parts_arrive_as_one_message_in_the_callers_memory(void) {
  pid_t child = with_client(echo);
  uint8_t *room = malloc(LARGE);
  const struct iovec parts[] = {{pattern, 3}, {NULL, 0}, {pattern + 3, 7}, {pattern + 10, LARGE - 10}};
  OK(shmpipe_send_vectored(server, parts, 4, -1));
  OK(shmpipe_recv_into(server, -1, room, LARGE, &length));
  CHECK(length == LARGE && memcmp(room, pattern, LARGE) == 0);
  OK(shmpipe_send_vectored(server, parts, 3, 0));
  expect(server, pattern, 10);
  OK(shmpipe_send_vectored(server, NULL, 0, -1));
  expect(server, "", 0);
  OK(shmpipe_connection_close(server));
  join_child(child);
  free(room);
}

static void paint(void) {
  shmpipe_buffer *canvas, *frozen, *none;
  expect(client, "paint", 5);
  OK(shmpipe_take_buffer(client, &canvas));
  OK(shmpipe_take_buffer(client, &frozen));
  GIVES(SHMPIPE_NOT_FOUND, shmpipe_take_buffer(client, &none));
  CHECK(shmpipe_buffer_mutable_data(frozen) == NULL && shmpipe_buffer_length(canvas) == 5);
  memcpy(shmpipe_buffer_mutable_data(canvas), shmpipe_buffer_data(frozen), shmpipe_buffer_length(frozen));
  OK(shmpipe_send_buffers(client, NULL, 0, (const shmpipe_buffer *[]){canvas, frozen}, 2, -1));
  OK(shmpipe_send(client, "plain", 5, -1));
}

static void buffers_cross_without_a_copy(void) {
  pid_t child = with_client(paint);
  shmpipe_buffer *whole, *part, *frozen, *back;
  OK(shmpipe_buffer_new(100, &whole));
  GIVES(SHMPIPE_INVALID_ARGUMENT, shmpipe_buffer_slice(whole, 96, 5, &part));
  GIVES(SHMPIPE_INVALID_ARGUMENT, shmpipe_buffer_slice(whole, 2, SIZE_MAX, &part));
  GIVES(SHMPIPE_TOO_LARGE, shmpipe_buffer_new(SIZE_MAX, &part));
  OK(shmpipe_buffer_slice(whole, 10, 5, &part));
  OK(shmpipe_buffer_new_frozen("green", 5, &frozen));
  OK(shmpipe_send_buffers(server, "paint", 5, (const shmpipe_buffer *[]){part, frozen}, 2, -1));
  shmpipe_buffer_free(part);
  shmpipe_buffer_free(frozen);
  join_child(child);

  expect(server, "", 0);
  CHECK(memcmp(shmpipe_buffer_data(whole) + 9, "\0green\0", 7) == 0);
  OK(shmpipe_take_buffer(server, &back));
  CHECK(shmpipe_buffer_data(back) == shmpipe_buffer_data(whole) + 10);
  expect(server, "plain", 5);
  GIVES(SHMPIPE_NOT_FOUND, shmpipe_take_buffer(server, &part));
  shmpipe_buffer_free(back);
  shmpipe_buffer_free(whole);
}

static void descriptors_tell_when_to_try_again(void) {
  connect_with_small_rings();
  int clients, messages, room;
  shmpipe_connection *second, *accepted;
  OK(shmpipe_listener_fd(listener, &clients));
  GIVES(SHMPIPE_WOULD_BLOCK, shmpipe_accept(listener, 0, &accepted));
  CHECK(!is_readable(clients, 0));
  OK(shmpipe_connect(context, address, &second));
  CHECK(is_readable(clients, -1));
  shmpipe_connection_free(second);

  OK(shmpipe_connection_recv_ready_fd(client, &messages));
  OK(shmpipe_connection_send_ready_fd(server, &room));
  GIVES(SHMPIPE_WOULD_BLOCK, shmpipe_recv(client, 0, &bytes, &length));
  CHECK(!is_readable(messages, 0));
  int sent = 0;
  while (shmpipe_send(server, pattern, 1000, 0) == SHMPIPE_OK) sent++;
  GIVES(SHMPIPE_WOULD_BLOCK, shmpipe_send_vectored(server, &(struct iovec){pattern, 1000}, 1, 0));
  CHECK(sent > 0 && is_readable(messages, -1) && !is_readable(room, 0));
  while (sent--) expect(client, pattern, 1000);
  CHECK(is_readable(room, -1));

  // A message that is dropped midway leaves no trace.
  GIVES(SHMPIPE_WOULD_BLOCK, shmpipe_send_begin(server, pattern + 1, 100000, NULL, 0));
  shmpipe_result sending = shmpipe_send_begin(server, pattern, 100000, NULL, 0), receiving;
  while ((receiving = shmpipe_recv(client, 0, &bytes, &length)) == SHMPIPE_WOULD_BLOCK) {
    if (sending == SHMPIPE_WOULD_BLOCK && is_readable(room, -1)) sending = shmpipe_send_continue(server);
    CHECK(is_readable(messages, -1));
  }
  CHECK(sending == SHMPIPE_OK && receiving == SHMPIPE_OK && length == 100000 && !memcmp(bytes, pattern, length));
  GIVES(SHMPIPE_INVALID_ARGUMENT, shmpipe_send_continue(server));

  GIVES(SHMPIPE_WOULD_BLOCK, shmpipe_recv(client, 0, &bytes, &length));
  OK(shmpipe_connection_close(server));
  CHECK(is_readable(messages, -1));
  GIVES(SHMPIPE_CLOSED, shmpipe_recv(client, 0, &bytes, &length));
}

static void a_connection_survives_a_descriptor_that_cannot_be_made(void) {
  connect_both();
  struct rlimit limit;
  int fd;
  CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0 && setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, limit.rlim_max}) == 0);
  GIVES(SHMPIPE_EXHAUSTED, shmpipe_connection_recv_ready_fd(server, &fd));
  CHECK(setrlimit(RLIMIT_NOFILE, &limit) == 0);
  OK(shmpipe_send(client, "still", 5, -1));
  expect(server, "still", 5);
}

static void *send_many(void *unused) {
  for (size_t size = 0; size < 3000; size++) OK(shmpipe_send(server, pattern, size, -1));
  return unused;
}

static void one_thread_sends_while_another_receives(void) {
  pid_t child = with_client(echo);
  pthread_t sender;
  CHECK(pthread_create(&sender, NULL, send_many, NULL) == 0);
  for (size_t size = 0; size < 3000; size++) expect(server, pattern, size);
  CHECK(pthread_join(sender, NULL) == 0);
  OK(shmpipe_connection_close(server));
  join_child(child);
}

static sem_t news;
static atomic_bool give_up;

static bool announce_a_wait(void *user_data) {
  sem_post(user_data);
  return give_up;
}

static void *wait_to_be_closed(void *unused) {
  const uint8_t *own_bytes;
  size_t own_length;
  CHECK(*shmpipe_last_error() == '\0');
  GIVES(SHMPIPE_CLOSED, shmpipe_recv(server, -1, &own_bytes, &own_length));
  return unused;
}

static void a_wait_is_ended_by_an_interrupt_or_by_another_thread(void) {
  shmpipe_settings *settings;
  OK(shmpipe_settings_new(&settings));
  OK(shmpipe_settings_set_check_interval(settings, MILLISECOND));
  OK(shmpipe_settings_set_interrupt(settings, announce_a_wait, &news));
  use_settings(settings);
  connect_both();
  give_up = true;
  GIVES(SHMPIPE_INTERRUPTED, shmpipe_recv(server, -1, &bytes, &length));
  give_up = false;
  while (sem_trywait(&news) == 0) continue;

  pthread_t receiver;
  CHECK(pthread_create(&receiver, NULL, wait_to_be_closed, NULL) == 0 && sem_wait(&news) == 0);
  GIVES(SHMPIPE_IN_USE, shmpipe_recv(server, 0, &bytes, &length));
  OK(shmpipe_connection_close(server));
  CHECK(pthread_join(receiver, NULL) == 0 && strstr(shmpipe_last_error(), "another thread"));
}

static void settings_take_effect_and_bad_ones_are_refused(void) {
  shmpipe_settings *settings, *bad;
  OK(shmpipe_settings_new(&settings));
  OK(shmpipe_settings_set_max_message_size(settings, 100));
  OK(shmpipe_settings_set_max_peer_capacity(settings, 1 << 20));
  OK(shmpipe_settings_set_inbox_capacity(settings, 1 << 16));
  OK(shmpipe_settings_set_max_pending_handshakes(settings, 4));
  OK(shmpipe_settings_set_handshake_timeout(settings, -1));
  OK(shmpipe_settings_set_spin(settings, 0));
  OK(shmpipe_settings_use_eventfd(settings));
  OK(shmpipe_settings_use_tmpfile(settings));
  OK(shmpipe_settings_copy(settings, &bad));
  OK(shmpipe_settings_set_inbox_capacity(bad, 1000));
  GIVES(SHMPIPE_INVALID_ARGUMENT, shmpipe_settings_set_spin(bad, -5));
  GIVES(SHMPIPE_INVALID_ARGUMENT, shmpipe_context_new(bad, &context));
  CHECK(strstr(shmpipe_last_error(), "power of two"));
  shmpipe_settings_free(bad);
  use_settings(settings);

  const char *domain;
  OK(shmpipe_context_probe(context));
  OK(shmpipe_context_domain(context, &domain));
  CHECK(strncmp(domain, "shmpipe/", 8) == 0);
  connect_both();
  GIVES(SHMPIPE_TOO_LARGE, shmpipe_send(client, pattern, 101, -1));
  OK(shmpipe_send(client, pattern, 100, -1));
  OK(shmpipe_context_close(context));
  GIVES(SHMPIPE_CLOSED, shmpipe_send(client, pattern, 1, -1));
}

// Whether a client of another user gets a message through to a listener that allows `allowed`.
static bool lets_in(uint32_t allowed) {
  enum { STRANGER = 12345 };
  shmpipe_settings *settings;
  OK(shmpipe_settings_new(&settings));
  OK(allowed ? shmpipe_settings_allow_user(settings, allowed) : shmpipe_settings_allow_any_user(settings));
  use_settings(settings);
  listen_in(context);
  pid_t child = fork_child();
  if (child == 0) {
    CHECK(setuid(STRANGER) == 0);
    alarm(PATIENCE_SECONDS);
    OK(shmpipe_connect(NULL, address, &client));
    _exit(shmpipe_send(client, "", 0, -1));
  }
  int status;
  while (waitpid(child, &status, WNOHANG) == 0) {
    if (server == NULL) shmpipe_accept(listener, MILLISECOND, &server);
  }
  shmpipe_connection_free(server);
  shmpipe_listener_free(listener);
  shmpipe_context_free(context);
  server = NULL, listener = NULL, context = NULL;
  CHECK(WIFEXITED(status) && (WEXITSTATUS(status) == SHMPIPE_OK || WEXITSTATUS(status) == SHMPIPE_REFUSED));
  return WEXITSTATUS(status) == SHMPIPE_OK;
}

static void as_root_only_allowed_users_are_let_in(void) { CHECK(lets_in(12345) && !lets_in(12346) && lets_in(0)); }

static void bad_addresses_get_their_own_results(void) {
  shmpipe_listener *second;
  listen_in(NULL);
  GIVES(SHMPIPE_IN_USE, shmpipe_listen(NULL, address, &second));
  OK(shmpipe_listener_close(listener));
  GIVES(SHMPIPE_CLOSED, shmpipe_accept(listener, -1, &server));
  GIVES(SHMPIPE_NOT_FOUND, shmpipe_connect(NULL, address, &client));
  CHECK(strstr(shmpipe_last_error(), address));
  GIVES(SHMPIPE_INVALID_ARGUMENT, shmpipe_connect(NULL, "", &client));
  GIVES(SHMPIPE_INVALID_ARGUMENT, shmpipe_connect(NULL, "\xff", &client));
  GIVES(SHMPIPE_OS_ERROR, shmpipe_listen(NULL, "/dev/null/socket", &second));
  CHECK(errno == ENOTDIR);

  char directory[] = "/tmp/shmpipe-XXXXXX", path[64];
  const char *bound;
  CHECK(mkdtemp(directory) && sprintf(path, "%s/\xff", directory) > 0);
  OK(shmpipe_listen(NULL, path, &second));
  OK(shmpipe_listener_address(second, &bound));
  CHECK(strcmp(bound, path) == 0);
  OK(shmpipe_connect_timeout(NULL, bound, 0, &client));
  shmpipe_listener_free(second);
  CHECK(rmdir(directory) == 0);
}

static void a_missing_pointer_beside_good_handles_is_refused(void) {
  connect_both();
  OK(shmpipe_send(client, "kept", 4, -1));
  const shmpipe_result results[] = {
      shmpipe_connect(NULL, NULL, &(shmpipe_connection *){NULL}),
      shmpipe_accept(listener, -1, NULL),
      shmpipe_listener_address(listener, NULL),
      shmpipe_connection_peer_credentials(server, NULL),
      shmpipe_connection_recv_ready_fd(server, NULL),
      shmpipe_connection_send_ready_fd(server, NULL),
      shmpipe_recv(server, -1, NULL, &length),
      shmpipe_recv(server, -1, &bytes, NULL),
      shmpipe_recv_into(server, -1, NULL, 4, &length),
      shmpipe_take_buffer(server, NULL),
      shmpipe_send(server, NULL, 1, -1),
      shmpipe_send(server, "", SIZE_MAX, -1),
      shmpipe_send_vectored(server, NULL, 1, -1),
      shmpipe_send_vectored(server, &(struct iovec){NULL, 1}, 1, -1),
      shmpipe_send_buffers(server, "", 0, NULL, 1, -1),
      shmpipe_send_buffers(server, "", 0, (const shmpipe_buffer *[]){NULL}, 1, -1),
      shmpipe_send_begin(server, NULL, 1, NULL, 0),
  };
  for (size_t index = 0; index < sizeof results / sizeof *results; index++) {
    CHECK(results[index] == SHMPIPE_INVALID_ARGUMENT);
  }
  expect(server, "kept", 4);
}

static void a_forked_child_cannot_harm_its_parents_connection(void) {
  connect_both();
  pid_t child = fork_child();
  if (child == 0) {
    GIVES(SHMPIPE_FORKED, shmpipe_send(client, "child", 5, -1));
    GIVES(SHMPIPE_FORKED, shmpipe_connection_close(client));
    shmpipe_connection_free(client);
    _exit(0);
  }
  join_child(child);
  OK(shmpipe_send(client, "parent", 6, -1));
  expect(server, "parent", 6);
}

enum { QUEUED = 500 };
static shmpipe_callback_connection *accepted;
static size_t reads, writes;

static void on_accepted(void *user_data, shmpipe_result result, shmpipe_callback_connection *connection) {
  CHECK(result == SHMPIPE_OK);
  accepted = connection;
  shmpipe_callback_listener_free(user_data);
  sem_post(&news);
}

static void on_read(void *user_data, shmpipe_result result, const uint8_t *message, size_t size) {
  CHECK((size_t)user_data == reads++);
  if (reads <= QUEUED) {
    CHECK(result == SHMPIPE_OK && size == (size_t)user_data * 50 && memcmp(message, pattern, size) == 0);
  } else {
    CHECK(result == SHMPIPE_CLOSED && strstr(shmpipe_last_error(), "closed"));
    shmpipe_callback_connection_free(accepted);
    sem_post(&news);
  }
}

static void on_written(void *user_data, shmpipe_result result) {
  CHECK((size_t)user_data == writes++ && result == SHMPIPE_OK);
}

static void callbacks_run_once_in_order_and_may_free_their_handle(void) {
  shmpipe_callback_listener *accepting;
  shmpipe_callback_connection *writer;
  OK(shmpipe_context_new(NULL, &context));
  listen_in(context);
  OK(shmpipe_connect(context, address, &client));
  OK(shmpipe_connection_into_callback(client, &writer));
  OK(shmpipe_listener_into_callback(listener, &accepting));
  client = NULL, listener = NULL;

  for (size_t index = 0; index < QUEUED; index++) {
    OK(shmpipe_callback_write(writer, pattern, index * 50, on_written, (void *)index));
  }
  OK(shmpipe_callback_connection_close_send(writer));
  GIVES(SHMPIPE_INVALID_ARGUMENT, shmpipe_callback_read(writer, NULL, NULL));
  OK(shmpipe_callback_accept(accepting, on_accepted, accepting));
  CHECK(sem_wait(&news) == 0);
  for (size_t index = 0; index <= QUEUED; index++) OK(shmpipe_callback_read(accepted, on_read, (void *)index));
  CHECK(sem_wait(&news) == 0);
  OK(shmpipe_context_join(context));
  CHECK(reads == QUEUED + 1 && writes == QUEUED);
  shmpipe_callback_connection_free(writer);
}

static void on_abandoned(void *user_data, shmpipe_result result) {
  CHECK(result == SHMPIPE_CLOSED);
  ++*(size_t *)user_data;
}

static void a_write_past_the_queues_limit_gets_no_callback(void) {
  shmpipe_settings *settings;
  shmpipe_callback_connection *writer;
  OK(shmpipe_settings_new(&settings));
  OK(shmpipe_settings_set_inbox_capacity(settings, RING));
  OK(shmpipe_settings_set_max_queued_bytes(settings, LARGE));
  use_settings(settings);
  connect_both();
  OK(shmpipe_connection_into_callback(server, &writer));
  server = NULL;
  OK(shmpipe_callback_write(writer, pattern, LARGE, on_abandoned, &writes));
  GIVES(SHMPIPE_TOO_LARGE, shmpipe_callback_write(writer, pattern, 1, on_abandoned, &writes));
  OK(shmpipe_callback_connection_close(writer));
  OK(shmpipe_context_join(context));
  CHECK(writes == 1);
  shmpipe_callback_connection_free(writer);
}

int main(int count, char **arguments) {
  static const struct test tests[] = {
      TEST(messages_of_any_size_cross_between_processes),
      TEST(a_death_follows_the_last_message_and_raises_no_signal),
      TEST(timeouts_and_never_waiting_are_told_apart),
      TEST(a_message_that_does_not_fit_is_kept),
      TEST(parts_arrive_as_one_message_in_the_callers_memory),
      TEST(buffers_cross_without_a_copy),
      TEST(descriptors_tell_when_to_try_again),
      TEST(a_connection_survives_a_descriptor_that_cannot_be_made),
      TEST(one_thread_sends_while_another_receives),
      TEST(a_wait_is_ended_by_an_interrupt_or_by_another_thread),
      TEST(settings_take_effect_and_bad_ones_are_refused),
      TEST(as_root_only_allowed_users_are_let_in),
      TEST(bad_addresses_get_their_own_results),
      TEST(a_missing_pointer_beside_good_handles_is_refused),
      TEST(a_forked_child_cannot_harm_its_parents_connection),
      TEST(callbacks_run_once_in_order_and_may_free_their_handle),
      TEST(a_write_past_the_queues_limit_gets_no_callback),
  };
  for (size_t index = 0; index < LARGE; index++) pattern[index] = index % 251;
  sem_init(&news, 0, 0);
  int status = run_test(tests, sizeof tests / sizeof *tests, count > 1 ? arguments[1] : "");
  shmpipe_context_free(context);
  shmpipe_listener_free(listener);
  shmpipe_connection_free(client);
  shmpipe_connection_free(server);
  return status;
}
