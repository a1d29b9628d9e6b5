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
  CHECK(!server.try_recv() && server.peer().pid == static_cast<uint32_t>(getpid()));

  client->send(std::string("a\0b", 3));
  char one[] = "one", two[] = "two", room[6];
  const iovec parts[] = {{one, 3}, {two, 3}};
  client->send_vectored(parts, 2);
  CHECK(client->try_send("last"));
  client.reset();

  pollfd watched{server.recv_fd(), POLLIN, 0};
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

int main(int count, char** arguments) {
  const test tests[] = {
      TEST(messages_cross_and_a_destructor_closes),
      TEST(settings_are_copied_and_failures_are_thrown),
      TEST(buffers_go_in_braces_or_in_a_vector),
  };
  return run_test(tests, std::size(tests), count > 1 ? arguments[1] : "");
}
