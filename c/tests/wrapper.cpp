// The C++ wrapper.
#include <shmpipe.hpp>

#include <type_traits>

#include <poll.h>

#include "check.h"

using namespace std::chrono_literals;
using namespace shmpipe;

static_assert(!std::is_copy_constructible_v<Connection> && std::is_nothrow_move_constructible_v<Connection>);
static_assert(Timeout().nanoseconds() == -1 && Timeout(2ms).nanoseconds() == 2000000);
static_assert(Timeout(-1ns).nanoseconds() == 0 && Timeout(0.1ns).nanoseconds() == 1);
static_assert(Timeout(std::chrono::hours::max()).nanoseconds() == -1);

template <class Call>
static shmpipe_result thrown_by(Call call) {
  try {
    call();
  } catch (const Error& error) {
    CHECK(std::string(error.what()) == shmpipe_last_error());
    return error.result();
  }
  return SHMPIPE_OK;
}

static void messages_cross_and_a_destructor_closes() {
  const auto listener = Listener::bind_unique();
  CHECK(!listener.try_accept());
  std::optional client = Connection::connect(listener.address());
  Connection server = listener.accept(30s);
  CHECK(!server.try_recv() && server.peer_credentials().pid == static_cast<uint32_t>(getpid()));

  client->send(std::string("a\0b", 3));
  char one[] = "one", two[] = "two", room[6];
  const iovec parts[] = {{one, 3}, {two, 3}};
  client->send_vectored(parts, 2);
  CHECK(client->try_send("last"));
  client.reset();

  pollfd watched{server.recv_ready_fd(), POLLIN, 0};
  CHECK(poll(&watched, 1, -1) == 1 && server.try_recv() == std::string("a\0b", 3));
  CHECK(thrown_by([&] { server.recv_into(room, 5); }) == SHMPIPE_TOO_LARGE);
  CHECK(std::string_view(room, server.recv_into(room, 6)) == "onetwo" && server.recv() == "last");
  CHECK(thrown_by([&] { server.try_recv(); }) == SHMPIPE_CLOSED);
}

static void settings_are_copied_and_failures_are_thrown() {
  Settings small = Settings().max_message_size(4).spin(0s), bad;
  bad = small;
  CHECK(thrown_by([&] { Context context(bad.inbox_capacity(3)); }) == SHMPIPE_INVALID_ARGUMENT);
  const Context context(small);
  const auto listener = Listener::bind_unique(context);
  CHECK(thrown_by([&] { Listener::bind(listener.address()); }) == SHMPIPE_IN_USE);
  CHECK(thrown_by([&] { listener.accept(1ms); }) == SHMPIPE_TIMED_OUT);

  auto client = Connection::connect(context, listener.address()), server = listener.accept();
  CHECK(thrown_by([&] { client.send("large"); }) == SHMPIPE_TOO_LARGE);
  const Connection moved = std::move(client);
  CHECK(thrown_by([&] { client.send(""); }) == SHMPIPE_INVALID_ARGUMENT);
  try {
    Connection::connect(listener.address() + '\0');
    CHECK(false);
  } catch (const std::invalid_argument&) {
  }
}

static void buffers_go_in_braces_or_in_a_vector() {
  const auto listener = Listener::bind_unique();
  auto client = Connection::connect(listener.address()), server = listener.accept();
  const Buffer whole(64), part = whole.slice(8, 8), frozen = Buffer::frozen("ice");
  client.send_buffers("two", {part, frozen});
  CHECK(server.recv() == "two");
  server.send_buffers("back", server.take_buffers());
  CHECK(client.recv() == "back");
  const std::vector<Buffer> back = client.take_buffers();
  CHECK(back.size() == 2 && back[0].mutable_data() == whole.data() + 8 && back[0].size() == 8);
  CHECK(back[1].mutable_data() == nullptr && memcmp(back[1].data(), "ice", 3) == 0 && Buffer(0).size() == 0);
}

static void a_broadcast_reaches_subscribers_in_other_processes() {
  auto publisher = Publisher::bind_unique();
  const std::string large(5 << 20, 'x');
  CHECK(thrown_by([&] { publisher.wait_for_subscribers(1, 0s); }) == SHMPIPE_WOULD_BLOCK);
  pid_t children[2];
  for (pid_t& child : children) {
    if ((child = fork_child()) != 0) continue;
    auto subscriber = Subscriber::connect(publisher.address());
    CHECK(subscriber.recv() == large && subscriber.recv(30s) == "weights");
    CHECK(subscriber.take_buffers().at(0).data()[63] == 7);
    CHECK(thrown_by([&] { subscriber.recv(); }) == SHMPIPE_CLOSED);
    _exit(0);
  }
  publisher.wait_for_subscribers(2);
  const Buffer weights(64);
  weights.mutable_data()[63] = 7;
  publisher.send(large);
  publisher.send_buffers("weights", {weights});
  publisher.close();
  for (const pid_t child : children) join_child(child);
}

static void a_slow_subscriber_holds_the_publisher_back_and_a_lossy_one_lags() {
  const Context context(Settings().inbox_capacity(1 << 16));
  auto publisher = Publisher::bind_unique(context);
  auto slow = Subscriber::connect(context, publisher.address());
  auto lossy = Subscriber::connect(publisher.address(), Delivery::lossy, 30s);
  pollfd room{publisher.fd(), POLLIN, 0}, messages{lossy.fd(), POLLIN, 0};
  CHECK(!lossy.try_recv() && poll(&messages, 1, 0) == 0);

  const std::string message(1000, 'x');
  uint64_t sent = 0, received = 0;
  while (publisher.try_send(message)) sent++;
  CHECK(thrown_by([&] { publisher.send_buffers(message, {}, 0s); }) == SHMPIPE_WOULD_BLOCK);
  CHECK(thrown_by([&] { publisher.send(message, 1ms); }) == SHMPIPE_TIMED_OUT);
  const auto subscribers = publisher.subscribers();
  CHECK(subscribers.size() == 2 && subscribers[0].lag == sent && !subscribers[0].lossy && subscribers[1].lossy);
  CHECK(subscribers[0].credentials.pid == static_cast<uint32_t>(getpid()));

  CHECK(!publisher.try_send(message) && publisher.disconnect(subscribers[0].id) && poll(&room, 1, -1) == 1);
  CHECK(!publisher.disconnect(subscribers[0].id) && thrown_by([&] { slow.recv(); }) == SHMPIPE_DISCONNECTED);
  for (; sent < 500; sent++) publisher.send(message);
  CHECK(poll(&messages, 1, -1) == 1 && thrown_by([&] { lossy.recv(); }) == SHMPIPE_LAGGED);
  while (lossy.try_recv()) received++;
  CHECK(lossy.missed() > 0 && lossy.missed() + received == sent);
  for (uint64_t more = 0; more < sent; more++) publisher.send(message);
  CHECK(thrown_by([&] { lossy.recv(); }) == SHMPIPE_LAGGED);
  for (received = 0; lossy.try_recv();) received++;
  CHECK(lossy.missed() + received == sent);
  shmpipe_subscriber* refused;
  CHECK(shmpipe_subscribe(nullptr, publisher.address().c_str(), 2, -1, &refused) == SHMPIPE_INVALID_ARGUMENT);
  lossy.close();
  CHECK(thrown_by([&] { lossy.recv(); }) == SHMPIPE_CLOSED);
}

int main(int count, char** arguments) {
  const test tests[] = {
      TEST(messages_cross_and_a_destructor_closes),
      TEST(settings_are_copied_and_failures_are_thrown),
      TEST(buffers_go_in_braces_or_in_a_vector),
      TEST(a_broadcast_reaches_subscribers_in_other_processes),
      TEST(a_slow_subscriber_holds_the_publisher_back_and_a_lossy_one_lags),
  };
  return run_test(tests, std::size(tests), count > 1 ? arguments[1] : "");
}
