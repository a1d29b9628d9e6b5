/*
 * shmpipe: messages between processes on one Linux machine, over shared memory.
 *
 * Results. A call that can fail returns a shmpipe_result, and shmpipe_last_error() has the words. A handle
 * that it would have given is then NULL.
 *
 * Pointers. NULL is SHMPIPE_INVALID_ARGUMENT, except where a function allows it, and for bytes whose length
 * is 0. The library keeps no pointer past the call, except where a function says so.
 *
 * Ownership. Each handle is the caller's, and is freed once by its _free function, which takes NULL too. No
 * other call on that handle may be running then. Handles can be freed in any order.
 *
 * Timeouts are in nanoseconds. -1 waits for ever. 0 never waits, and fails with SHMPIPE_WOULD_BLOCK in place
 * of SHMPIPE_TIMED_OUT.
 */

#ifndef SHMPIPE_H
#define SHMPIPE_H

/* Generated from c/src by cbindgen. After a change there, run c/install --header. */
#define SHMPIPE_MAJOR 0
#define SHMPIPE_MINOR 2
#define SHMPIPE_PATCH 0


#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/uio.h>

// A flag of `shmpipe_subscribe`: miss messages in place of holding the publisher back.
#define SHMPIPE_SUBSCRIBE_LOSSY 1

// How a call ended. Later versions may add results; the numbers never change.
typedef enum shmpipe_result {
    // It worked.
    SHMPIPE_OK = 0,
    // One side closed this direction. A receiver gets this after the last message.
    SHMPIPE_CLOSED = 1,
    // The peer ended without closing. A receiver gets this after the last whole message.
    SHMPIPE_PEER_DIED = 2,
    // The timeout was 0, and the call would have had to wait.
    SHMPIPE_WOULD_BLOCK = 3,
    // The time ran out. Nothing was lost, and the call can be made again.
    SHMPIPE_TIMED_OUT = 4,
    // The context's interrupt check ended the wait. Nothing was lost.
    SHMPIPE_INTERRUPTED = 5,
    // The handle belongs to the process that this one was forked from.
    SHMPIPE_FORKED = 6,
    // Something is larger than its limit, or than the memory given for it.
    SHMPIPE_TOO_LARGE = 7,
    // An argument cannot be used.
    SHMPIPE_INVALID_ARGUMENT = 8,
    // A message does not hold what was asked for.
    SHMPIPE_INVALID_DATA = 9,
    // Nothing has this address, or nothing is left to take.
    SHMPIPE_NOT_FOUND = 10,
    // The address is taken, or another thread is in a call that excludes this one.
    SHMPIPE_IN_USE = 11,
    // One side turned the other down in the handshake.
    SHMPIPE_REFUSED = 12,
    // The peer broke the protocol, or damaged shared memory.
    SHMPIPE_PROTOCOL_ERROR = 13,
    // Descriptors, mappings or memory ran out.
    SHMPIPE_EXHAUSTED = 14,
    // Another system call failed, and `errno` says why.
    SHMPIPE_OS_ERROR = 15,
    // A fault in the library. Free the handle.
    SHMPIPE_INTERNAL_ERROR = 16,
    // A lossy subscriber has missed messages, and can go on.
    SHMPIPE_LAGGED = 17,
    // The publisher has stopped serving this subscriber.
    SHMPIPE_DISCONNECTED = 18,
    // Never returned. It lets the type hold the results of later versions.
    SHMPIPE_RESULT_MAX = 2147483647,
} shmpipe_result;

// Memory that crosses to another process without a copy. Any threads may use a handle at once; those who hold
// the memory agree among themselves who writes when. It lasts until its last handle, in any process, is freed.
typedef struct shmpipe_buffer shmpipe_buffer;

// A connection whose reads and writes finish in callbacks. Any threads may use it at once, and queue any number
// of operations. If the call that queues one succeeds, its callback runs exactly once, on the context's thread,
// after those of its kind that were queued before; `shmpipe_last_error` works there. A callback may make any
// call and free any handle, but must not block or throw. In a forked child it runs at once, with SHMPIPE_FORKED.
typedef struct shmpipe_callback_connection shmpipe_callback_connection;

// A listener whose accepts finish in callbacks, under the rules of `shmpipe_callback_connection`.
typedef struct shmpipe_callback_listener shmpipe_callback_listener;

// A two-way channel of messages to another process. One thread at a time may make its sending calls, while
// one makes its receiving calls.
typedef struct shmpipe_connection shmpipe_connection;

// Settings, and a thread for callbacks, that its listeners and connections share. Any threads may use it at
// once. Where a function allows NULL for it, that is the process's default context.
typedef struct shmpipe_context shmpipe_context;

// Accepts connections at an address. Any threads may use it at once.
typedef struct shmpipe_listener shmpipe_listener;

// Writes each message once, for any number of subscribers. One thread at a time may make its sending calls.
typedef struct shmpipe_publisher shmpipe_publisher;

// Choices and limits for a new context. One thread at a time may use it.
typedef struct shmpipe_settings shmpipe_settings;

// Gets every message that a publisher sends after it has subscribed. One thread at a time may make its
// receiving calls.
typedef struct shmpipe_subscriber shmpipe_subscriber;

// Who is at the other end.
typedef struct shmpipe_credentials {
    // The process, or 0 if it is in a PID namespace that this one cannot see.
    uint32_t pid;
    // The effective user.
    uint32_t uid;
    // The effective group.
    uint32_t gid;
} shmpipe_credentials;

// One of a publisher's subscribers.
typedef struct shmpipe_subscriber_info {
    // Names it to `shmpipe_publisher_disconnect`.
    uint64_t id;
    // How many messages it is behind, by its own account.
    uint64_t lag;
    // Its process and user.
    struct shmpipe_credentials credentials;
    // Whether it misses messages in place of holding the publisher back.
    bool lossy;
    // Zeros. Later versions may give them a meaning, but never change the size.
    uint64_t reserved[4];
} shmpipe_subscriber_info;

// Gets a connection, to free with `shmpipe_callback_connection_free`, or NULL after a failure.
typedef void (*shmpipe_accept_fn)(void *user_data,
                                  enum shmpipe_result result,
                                  struct shmpipe_callback_connection *connection);

// Gets a message, which lasts until it returns.
typedef void (*shmpipe_read_fn)(void *user_data,
                                enum shmpipe_result result,
                                const uint8_t *bytes,
                                size_t length);

// Learns that a message is in the peer's ring, or has failed.
typedef void (*shmpipe_write_fn)(void *user_data, enum shmpipe_result result);

// Says whether to give up a wait. See `shmpipe_settings_set_interrupt`.
typedef bool (*shmpipe_interrupt_fn)(void *user_data);

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Publishes at `address`, which is as for `shmpipe_listen`. `context` may be NULL. Any thread may call it. Free
// the publisher with `shmpipe_publisher_free`.
enum shmpipe_result shmpipe_publisher_bind(const struct shmpipe_context *context,
                                           const char *address,
                                           struct shmpipe_publisher **publisher);

// Where subscribers find the publisher. The text lasts as long as the publisher. Any thread may call it.
enum shmpipe_result shmpipe_publisher_address(const struct shmpipe_publisher *publisher,
                                              const char **address);

// Sends a message, waiting while a subscriber that is not lossy is a ring behind. After a failure none gets any
// part of it. With a timeout of 0, one that could never fit the ring at once is SHMPIPE_TOO_LARGE. A sending call.
enum shmpipe_result shmpipe_publisher_send(const struct shmpipe_publisher *publisher,
                                           const void *bytes,
                                           size_t length,
                                           int64_t timeout);

// As `shmpipe_publisher_send`, with `count` buffers, whose handles stay the caller's. With a timeout of 0, keep the
// message under half the ring. A sending call.
enum shmpipe_result shmpipe_publisher_send_buffers(const struct shmpipe_publisher *publisher,
                                                   const void *bytes,
                                                   size_t length,
                                                   const struct shmpipe_buffer *const *buffers,
                                                   size_t count,
                                                   int64_t timeout);

// As `shmpipe_connection_send_ready_fd`. A sending call.
enum shmpipe_result shmpipe_publisher_fd(const struct shmpipe_publisher *publisher, int *fd);

// Waits until there are at least `count` subscribers. Any thread may call it.
enum shmpipe_result shmpipe_publisher_wait_for_subscribers(const struct shmpipe_publisher *publisher,
                                                           size_t count,
                                                           int64_t timeout);

// Counts the subscribers, and describes the oldest `capacity` of them. Any thread may call it.
enum shmpipe_result shmpipe_publisher_subscribers(const struct shmpipe_publisher *publisher,
                                                  struct shmpipe_subscriber_info *subscribers,
                                                  size_t capacity,
                                                  size_t *count);

// Stops serving a subscriber, which then gets SHMPIPE_DISCONNECTED. One that has gone is SHMPIPE_NOT_FOUND. Any
// thread may call it, also while a send waits.
enum shmpipe_result shmpipe_publisher_disconnect(const struct shmpipe_publisher *publisher,
                                                 uint64_t id);

// Closes the publisher. Calls that wait, and all later ones, get SHMPIPE_CLOSED. Any thread may call it.
enum shmpipe_result shmpipe_publisher_close(const struct shmpipe_publisher *publisher);

// Closes and frees the publisher. What was sent still arrives.
void shmpipe_publisher_free(struct shmpipe_publisher *publisher);

// Subscribes to the publisher at `address`, and waits for its answer; that needs a timeout other than 0. `flags`
// is 0 or SHMPIPE_SUBSCRIBE_LOSSY. `context` may be NULL. Any thread may call it. Free the subscriber with
// `shmpipe_subscriber_free`.
enum shmpipe_result shmpipe_subscribe(const struct shmpipe_context *context,
                                      const char *address,
                                      uint32_t flags,
                                      int64_t timeout,
                                      struct shmpipe_subscriber **subscriber);

// As `shmpipe_recv`. A lossy subscriber gets SHMPIPE_LAGGED in place of the messages that it has missed, and can
// go on. A receiving call.
enum shmpipe_result shmpipe_subscriber_recv(const struct shmpipe_subscriber *subscriber,
                                            int64_t timeout,
                                            const uint8_t **bytes,
                                            size_t *length);

// How many messages its last SHMPIPE_LAGGED stood for; 0 before the first. A receiving call.
enum shmpipe_result shmpipe_subscriber_missed(const struct shmpipe_subscriber *subscriber, uint64_t *missed);

// As `shmpipe_take_buffer`. A receiving call.
enum shmpipe_result shmpipe_subscriber_take_buffer(const struct shmpipe_subscriber *subscriber,
                                                   struct shmpipe_buffer **buffer);

// As `shmpipe_connection_recv_ready_fd`. A receiving call.
enum shmpipe_result shmpipe_subscriber_fd(const struct shmpipe_subscriber *subscriber, int *fd);

// Lets the publisher go on without the subscriber. A receive that waits gets SHMPIPE_CLOSED. Any thread may call it.
enum shmpipe_result shmpipe_subscriber_close(const struct shmpipe_subscriber *subscriber);

// Closes and frees the subscriber.
void shmpipe_subscriber_free(struct shmpipe_subscriber *subscriber);

// Allocates `length` zeroed bytes of shared memory, aligned to 64. Whoever gets the buffer can also read and
// write this process's others. Any thread may call it. Free the handle with `shmpipe_buffer_free`.
enum shmpipe_result shmpipe_buffer_new(size_t length, struct shmpipe_buffer **buffer);

// Copies `bytes` into a buffer that nobody can change, and that gives its receiver nothing else. Any thread
// may call it. Free the handle with `shmpipe_buffer_free`.
enum shmpipe_result shmpipe_buffer_new_frozen(const void *bytes,
                                              size_t length,
                                              struct shmpipe_buffer **buffer);

// Makes another handle, to `length` of the buffer's bytes from `offset` on. Any thread may call it. Free the
// handle with `shmpipe_buffer_free`.
enum shmpipe_result shmpipe_buffer_slice(const struct shmpipe_buffer *buffer,
                                         size_t offset,
                                         size_t length,
                                         struct shmpipe_buffer **slice);

// The buffer's bytes, for reading, until the handle is freed. NULL for NULL. Any thread may call it.
const uint8_t *shmpipe_buffer_data(const struct shmpipe_buffer *buffer);

// As `shmpipe_buffer_data`, for writing too. NULL if the buffer is frozen.
uint8_t *shmpipe_buffer_mutable_data(const struct shmpipe_buffer *buffer);

// The number of bytes. 0 for NULL. Any thread may call it.
size_t shmpipe_buffer_length(const struct shmpipe_buffer *buffer);

// Frees the handle. A buffer that was sent still arrives whole.
void shmpipe_buffer_free(struct shmpipe_buffer *buffer);

// Moves `listener` to its context's thread, and frees that handle, also if it fails. Free the new one with
// `shmpipe_callback_listener_free`.
enum shmpipe_result shmpipe_listener_into_callback(struct shmpipe_listener *listener,
                                                   struct shmpipe_callback_listener **moved);

// Queues an accept. `user_data` may be NULL. Any thread may call it.
enum shmpipe_result shmpipe_callback_accept(const struct shmpipe_callback_listener *listener,
                                            shmpipe_accept_fn callback,
                                            void *user_data);

// Frees the address now. Accepts that have not finished get SHMPIPE_CLOSED. Any thread may call it.
enum shmpipe_result shmpipe_callback_listener_close(const struct shmpipe_callback_listener *listener);

// Closes and frees the listener. Its queued callbacks may run after this has returned.
void shmpipe_callback_listener_free(struct shmpipe_callback_listener *listener);

// Moves `connection` to its context's thread, and frees that handle, also if it fails. Free the new one with
// `shmpipe_callback_connection_free`.
enum shmpipe_result shmpipe_connection_into_callback(struct shmpipe_connection *connection,
                                                     struct shmpipe_callback_connection **moved);

// Queues a read of one message. Its buffers are dropped. `user_data` may be NULL. Any thread may call it.
enum shmpipe_result shmpipe_callback_read(const struct shmpipe_callback_connection *connection,
                                          shmpipe_read_fn callback,
                                          void *user_data);

// Queues a write of one message, whose `bytes` must stay as they are until the callback runs. Past the limit
// on queued bytes it fails with SHMPIPE_TOO_LARGE. `user_data` may be NULL. Any thread may call it.
enum shmpipe_result shmpipe_callback_write(const struct shmpipe_callback_connection *connection,
                                           const void *bytes,
                                           size_t length,
                                           shmpipe_write_fn callback,
                                           void *user_data);

// Closes the sending direction after the writes that are queued now. Any thread may call it.
enum shmpipe_result shmpipe_callback_connection_close_send(const struct shmpipe_callback_connection *connection);

// Closes the connection now. Reads and writes that have not finished get SHMPIPE_CLOSED. Any thread may call it.
enum shmpipe_result shmpipe_callback_connection_close(const struct shmpipe_callback_connection *connection);

// Closes and frees the connection. Its queued callbacks may run after this has returned.
void shmpipe_callback_connection_free(struct shmpipe_callback_connection *connection);

// Connects to the listener at `address`. It does not wait for the accept; the first send does. `context` may
// be NULL. Any thread may call it. Free the connection with `shmpipe_connection_free`.
enum shmpipe_result shmpipe_connect(const struct shmpipe_context *context,
                                    const char *address,
                                    struct shmpipe_connection **connection);

// As `shmpipe_connect`, giving up if the listener's backlog stays full for `timeout`.
enum shmpipe_result shmpipe_connect_timeout(const struct shmpipe_context *context,
                                            const char *address,
                                            int64_t timeout,
                                            struct shmpipe_connection **connection);

// Says who is at the other end. Any thread may call it.
enum shmpipe_result shmpipe_connection_peer_credentials(const struct shmpipe_connection *connection,
                                                        struct shmpipe_credentials *peer);

// Closes the sending direction. The peer gets all that was sent and then SHMPIPE_CLOSED, and can still answer.
// Any thread may call it.
enum shmpipe_result shmpipe_connection_close_send(const struct shmpipe_connection *connection);

// Closes both directions. Calls that wait, and all later ones, get SHMPIPE_CLOSED. Any thread may call it.
enum shmpipe_result shmpipe_connection_close(const struct shmpipe_connection *connection);

// Closes and frees the connection. What was sent still arrives. In a forked child it closes nothing.
void shmpipe_connection_free(struct shmpipe_connection *connection);

// Makes the default settings. Free them with `shmpipe_settings_free`.
enum shmpipe_result shmpipe_settings_new(struct shmpipe_settings **settings);

// Makes a copy of the settings. Free it with `shmpipe_settings_free`.
enum shmpipe_result shmpipe_settings_copy(const struct shmpipe_settings *settings,
                                          struct shmpipe_settings **copy);

// Frees the settings. Contexts that were made from them go on.
void shmpipe_settings_free(struct shmpipe_settings *settings);

// The size of each connection's incoming ring: a power of two from one page to 1 GiB.
enum shmpipe_result shmpipe_settings_set_inbox_capacity(struct shmpipe_settings *settings, size_t bytes);

// The largest ring that a peer may offer.
enum shmpipe_result shmpipe_settings_set_max_peer_capacity(struct shmpipe_settings *settings, size_t bytes);

// The largest message, in either direction. The smaller of the two sides' limits holds.
enum shmpipe_result shmpipe_settings_set_max_message_size(struct shmpipe_settings *settings, uint64_t bytes);

// The most bytes that `shmpipe_callback_write` may queue on one connection.
enum shmpipe_result shmpipe_settings_set_max_queued_bytes(struct shmpipe_settings *settings, size_t bytes);

// How many silent clients a listener waits for at once.
enum shmpipe_result shmpipe_settings_set_max_pending_handshakes(struct shmpipe_settings *settings,
                                                                size_t clients);

// How long a listener waits for a client's hello.
enum shmpipe_result shmpipe_settings_set_handshake_timeout(struct shmpipe_settings *settings,
                                                           int64_t nanoseconds);

// How long a waiting thread may spin before it sleeps: at most 1 s, and 0 never spins.
enum shmpipe_result shmpipe_settings_set_spin(struct shmpipe_settings *settings, int64_t nanoseconds);

// How often a sender looks for a dead peer, and a waiting thread for a damaged ring, also while idle: at least
// 1 ms, and -1 never looks. The default is 100 ms, and only while there is traffic.
enum shmpipe_result shmpipe_settings_set_check_interval(struct shmpipe_settings *settings,
                                                        int64_t nanoseconds);

// Has peers wake the thread for callbacks through an eventfd, so that it never spins.
enum shmpipe_result shmpipe_settings_use_eventfd(struct shmpipe_settings *settings);

// Uses, and accepts, unsealed files in /dev/shm in place of memfds. A peer that truncates one raises SIGBUS here.
enum shmpipe_result shmpipe_settings_use_tmpfile(struct shmpipe_settings *settings);

// Also talks to the user `uid`. By default only this process's own user and root are let in.
enum shmpipe_result shmpipe_settings_allow_user(struct shmpipe_settings *settings, uint32_t uid);

// Talks to every user. Abstract names have no permissions, so anyone on the machine can connect.
enum shmpipe_result shmpipe_settings_allow_any_user(struct shmpipe_settings *settings);

// Lets blocking calls be interrupted. A sleeping thread calls `check` after a signal and once each check
// interval, and if that returns true its call fails with SHMPIPE_INTERRUPTED. `user_data`, which may be NULL,
// must last as long as the context's listeners and connections.
enum shmpipe_result shmpipe_settings_set_interrupt(struct shmpipe_settings *settings,
                                                   shmpipe_interrupt_fn check,
                                                   void *user_data);

// Checks `settings`, which may be NULL for the defaults, and makes a context. Free it with
// `shmpipe_context_free`.
enum shmpipe_result shmpipe_context_new(const struct shmpipe_settings *settings,
                                        struct shmpipe_context **context);

// Tries whether shared memory works here with the context's settings. Any thread may call it.
enum shmpipe_result shmpipe_context_probe(const struct shmpipe_context *context);

// A text that is equal for two contexts that can reach each other's abstract names. It lasts as long as the
// context. Any thread may call it.
enum shmpipe_result shmpipe_context_domain(const struct shmpipe_context *context, const char **domain);

// Closes all the context's listeners and connections, which must still be freed. Calls that wait, queued
// callbacks and all later calls get SHMPIPE_CLOSED. Any thread may call it.
enum shmpipe_result shmpipe_context_close(const struct shmpipe_context *context);

// Closes the context, and waits until its callbacks have run and its thread has ended. Any thread may call
// it; inside a callback it only closes.
enum shmpipe_result shmpipe_context_join(const struct shmpipe_context *context);

// Frees the handle. The context's listeners and connections go on.
void shmpipe_context_free(struct shmpipe_context *context);

// Listens at `address`: an abstract name such as "render", the absolute path of a socket file, or NULL for
// a new name. `context` may be NULL. Any thread may call it. Free the listener with `shmpipe_listener_free`.
enum shmpipe_result shmpipe_listen(const struct shmpipe_context *context,
                                   const char *address,
                                   struct shmpipe_listener **listener);

// Waits for the next client. One that stalls or is not let in never fails this call. Any thread may call it.
// Free the connection with `shmpipe_connection_free`.
enum shmpipe_result shmpipe_accept(const struct shmpipe_listener *listener,
                                   int64_t timeout,
                                   struct shmpipe_connection **connection);

// Where clients find the listener. The text lasts as long as the listener. Any thread may call it.
enum shmpipe_result shmpipe_listener_address(const struct shmpipe_listener *listener, const char **address);

// A descriptor for poll, epoll or libuv, which is readable when `shmpipe_accept` with a timeout of 0 is worth
// trying. It is the listener's: only watch it. Any thread may call it.
enum shmpipe_result shmpipe_listener_fd(const struct shmpipe_listener *listener, int *fd);

// Frees the address now, and fails every accept with SHMPIPE_CLOSED. Any thread may call it.
enum shmpipe_result shmpipe_listener_close(const struct shmpipe_listener *listener);

// Closes and frees the listener. Its connections go on.
void shmpipe_listener_free(struct shmpipe_listener *listener);

// Waits for the next message. `*bytes` is a private copy, which the connection owns until its next receive.
// After the last message comes SHMPIPE_CLOSED or SHMPIPE_PEER_DIED. A receiving call.
enum shmpipe_result shmpipe_recv(const struct shmpipe_connection *connection,
                                 int64_t timeout,
                                 const uint8_t **bytes,
                                 size_t *length);

// As `shmpipe_recv`, into the `capacity` bytes at `bytes`. A longer message is SHMPIPE_TOO_LARGE, with its size
// in `*length`, and is kept for the next receive. A receiving call.
enum shmpipe_result shmpipe_recv_into(const struct shmpipe_connection *connection,
                                      int64_t timeout,
                                      void *bytes,
                                      size_t capacity,
                                      size_t *length);

// Takes the next buffer of the message that was received last, or fails with SHMPIPE_NOT_FOUND when none is
// left. A descriptor in its place is closed, and is SHMPIPE_INVALID_DATA. The next receive drops those not taken.
// Free the handle with `shmpipe_buffer_free`. A receiving call.
enum shmpipe_result shmpipe_take_buffer(const struct shmpipe_connection *connection,
                                        struct shmpipe_buffer **buffer);

// A descriptor for poll, epoll or libuv, which is readable when a receive with a timeout of 0 is worth trying:
// always, but from a SHMPIPE_WOULD_BLOCK until there is news. It is the connection's: only watch it. A receiving
// call.
enum shmpipe_result shmpipe_connection_recv_ready_fd(const struct shmpipe_connection *connection,
                                                     int *fd);

// This thread's last failure, in words; empty if it has had none. Never NULL. The text is the library's,
// and lasts until another call fails on this thread.
const char *shmpipe_last_error(void);

// The version of the library that is running, such as "1.2.3". Any thread may call it, and the text lasts.
const char *shmpipe_version(void);

// Sends a message, waiting while the peer's ring is full. Once it is sent it arrives, even if this process
// dies; after a failure the peer gets no part of it. With a timeout of 0, one that could never fit the ring at
// once is SHMPIPE_TOO_LARGE: see `shmpipe_send_begin`. A sending call.
enum shmpipe_result shmpipe_send(const struct shmpipe_connection *connection,
                                 const void *bytes,
                                 size_t length,
                                 int64_t timeout);

// As `shmpipe_send`, for one message in `count` parts. A sending call.
enum shmpipe_result shmpipe_send_vectored(const struct shmpipe_connection *connection,
                                          const struct iovec *parts,
                                          size_t count,
                                          int64_t timeout);

// As `shmpipe_send`, with `count` buffers, which the peer gets from `shmpipe_take_buffer`. Their handles stay
// the caller's. With a timeout of 0, use `shmpipe_send_begin` for a message of over half the ring. A sending call.
enum shmpipe_result shmpipe_send_buffers(const struct shmpipe_connection *connection,
                                         const void *bytes,
                                         size_t length,
                                         const struct shmpipe_buffer *const *buffers,
                                         size_t count,
                                         int64_t timeout);

// For an event loop: sends as much of a message of any size as there is room for, and never waits. After
// SHMPIPE_WOULD_BLOCK, watch `shmpipe_connection_send_ready_fd` and call `shmpipe_send_continue`. `bytes` must stay as
// they are until that gives another result, or until another send drops this message, of which the peer then
// gets no part. `buffers` may be NULL if `count` is 0. A sending call.
enum shmpipe_result shmpipe_send_begin(const struct shmpipe_connection *connection,
                                       const void *bytes,
                                       size_t length,
                                       const struct shmpipe_buffer *const *buffers,
                                       size_t count);

// Goes on with the message of `shmpipe_send_begin`, and never waits. A sending call.
enum shmpipe_result shmpipe_send_continue(const struct shmpipe_connection *connection);

// A descriptor for poll, epoll or libuv. Watch it for reading, not writing, after a send has failed with
// SHMPIPE_WOULD_BLOCK: it is readable when another try is due. It is the connection's: only watch it. A sending
// call.
enum shmpipe_result shmpipe_connection_send_ready_fd(const struct shmpipe_connection *connection,
                                                     int *fd);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* SHMPIPE_H */
