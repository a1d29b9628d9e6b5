// The transport, under TensorPipe's own pipes and by itself.
#include <shmpipe/tensorpipe.hpp>

#include <condition_variable>
#include <future>
#include <thread>

#include <tensorpipe/tensorpipe.h>

#include "check.h"

namespace tp = tensorpipe;
using tp::Error;
using Pipe = std::shared_ptr<tp::Pipe>;
using Connection = std::shared_ptr<tp::transport::Connection>;

constexpr size_t kPiece = shmpipe::detail::tp::kPiece;
const size_t kSizes[] = {0, 1, 8, kPiece - 1, kPiece, kPiece + 1, 3 * kPiece, 100, 3 << 20};

static const std::string& pattern() {
  static const std::string bytes = [] {
    std::string made(4 << 20, 0);
    for (size_t index = 0; index < made.size(); index++) made[index] = static_cast<char>(index % 251);
    return made;
  }();
  return bytes;
}

// Fails unless callbacks come once each, in the order of their numbers.
class Sequence {
 public:
  void step(size_t number, const Error& error = {}) {
    const std::lock_guard<std::mutex> lock(mutex_);
    CHECK(number == errors_.size());
    // No success follows a failure.
    CHECK(error || errors_.empty() || !errors_.back());
    errors_.push_back(error);
    changed_.notify_all();
  }

  // The last one's error.
  Error await(size_t count) {
    std::unique_lock<std::mutex> lock(mutex_);
    changed_.wait(lock, [&] { return errors_.size() >= count; });
    CHECK(errors_.size() == count);
    return errors_.back();
  }

  size_t count() {
    const std::lock_guard<std::mutex> lock(mutex_);
    return errors_.size();
  }

 private:
  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<Error> errors_;
};

static std::shared_ptr<tp::Context> make_context() {
  auto context = std::make_shared<tp::Context>();
  context->registerTransport(0, "shm", shmpipe::tensorpipe_transport());
  context->registerChannel(0, "basic", tp::channel::basic::create());
  return context;
}

template <class Accepted, class Listener>
static Accepted accept(Listener& listener) {
  auto accepted = std::make_shared<std::promise<Accepted>>();
  listener.accept([accepted](const Error& error, Accepted one) {
    CHECK(!error);
    accepted->set_value(std::move(one));
  });
  return accepted->get_future().get();
}

// Runs `client` on a pipe in another process, and gives this one's end.
struct Remote {
  template <class Client>
  explicit Remote(Client client) {
    const std::string url = "shm://shmpipe-test-" + std::to_string(getpid());
    int listening[2];
    char byte;
    CHECK(::pipe(listening) == 0);
    child = fork_child();
    close(listening[child == 0]);
    if (child == 0) {
      CHECK(read(listening[0], &byte, 1) == 0);
      context = make_context();
      client(context->connect(url));
      context->join();
      exit(0);
    }
    context = make_context();
    listener = context->listen({url});
    CHECK(listener->url("shm") == url);
    close(listening[1]);
    pipe = accept<Pipe>(*listener);
  }

  pid_t child;
  std::shared_ptr<tp::Context> context;
  // The channels connect through it too.
  std::shared_ptr<tp::Listener> listener;
  Pipe pipe;
};

static size_t size_of(size_t number) { return number < std::size(kSizes) ? kSizes[number] : number; }

// A message whose payload, tensors and metadata all follow from its number.
static tp::Message message(size_t number, size_t size) {
  char* const bytes = const_cast<char*>(pattern().data()) + number;
  tp::Message made;
  made.metadata = std::to_string(number) + std::string(size % (2 * kPiece), '.');
  made.payloads.push_back({bytes, size, "payload"});
  for (size_t length : {size, size_t{5}}) {
    made.tensors.push_back({tp::CpuBuffer{bytes}, length, tp::Device(tp::kCpuDeviceType, 0), "tensor"});
  }
  return made;
}

// Queues `count` writes and as many reads at once, and waits for them all.
static void trade(const Pipe& pipe, size_t count) {
  Sequence writes, descriptors, reads;
  for (size_t number = 0; number < count; number++) {
    const size_t size = size_of(number);
    pipe->write(message(number, size), [&, number](const Error& error) { writes.step(number, error); });
    pipe->readDescriptor([&, number, size](const Error& error, tp::Descriptor descriptor) {
      CHECK(!error && descriptor.metadata == message(number, size).metadata);
      CHECK(descriptor.payloads.at(0).length == size && descriptor.tensors.at(1).metadata == "tensor");
      descriptors.step(number);
      auto room = std::make_shared<std::string>(2 * size + 5, 0);
      char* const start = room->data();
      tp::Allocation allocation{{{start}}, {{tp::CpuBuffer{start + size}}, {tp::CpuBuffer{start + 2 * size}}}};
      pipe->read(std::move(allocation), [&, number, size, room](const Error& failure) {
        const std::string bytes = pattern().substr(number, size);
        CHECK(!failure && *room == bytes + bytes + pattern().substr(number, 5));
        reads.step(number);
      });
    });
  }
  CHECK(!writes.await(count) && !reads.await(count));
}

static Error end_of(const Pipe& pipe) {
  Sequence end;
  pipe->readDescriptor([&](const Error& error, tp::Descriptor) { end.step(0, error); });
  return end.await(1);
}

static void queued_messages_with_payloads_and_tensors_cross_between_processes() {
  Remote remote([](const Pipe& pipe) {
    trade(pipe, 300);
    CHECK(end_of(pipe).isOfType<tp::EOFError>());
  });
  trade(remote.pipe, 300);
  // The child may still be reading, and what was written must reach it all the same.
  remote.pipe->close();
  join_child(remote.child);
}

// Ends a pipe on which reads and writes wait, in the way of `end`, and gives the last read's error.
template <class End>
static Error end_with_operations_pending(End end) {
  Remote remote([](const Pipe& pipe) {
    trade(pipe, 1);
    pause();
  });
  trade(remote.pipe, 1);
  constexpr size_t kCount = 50;
  Sequence writes, reads;
  for (size_t number = 0; number < kCount; number++) {
    remote.pipe->write(message(number, 3 << 20), [&, number](const Error& error) { writes.step(number, error); });
    remote.pipe->readDescriptor([&, number](const Error& error, tp::Descriptor) { reads.step(number, error); });
  }
  end(remote);
  CHECK(writes.await(kCount));
  const Error error = reads.await(kCount);
  remote.context->join();
  CHECK(writes.count() == kCount && reads.count() == kCount);
  kill_child(remote.child);
  return error;
}

static void closing_a_pipe_fails_each_pending_operation_once_in_order() {
  CHECK(end_with_operations_pending([](Remote& remote) { remote.pipe->close(); }).isOfType<tp::PipeClosedError>());
}

static void joining_the_context_fails_each_pending_operation_once_in_order() {
  CHECK(end_with_operations_pending([](Remote& remote) { remote.context->join(); }));
}

static void a_killed_peer_fails_each_pending_operation_once_in_order() {
  CHECK(end_with_operations_pending([](Remote& remote) { kill(remote.child, SIGKILL); }).isOfType<tp::EOFError>());
}

static void a_pipe_to_nobody_says_so() {
  const auto context = make_context();
  CHECK(end_of(context->connect("shm://shmpipe-test-nobody")).what().find("no listener") != std::string::npos);
}

// Two ends on the bare transport.
struct Ends {
  std::shared_ptr<tp::transport::Context> context =
      shmpipe::tensorpipe_transport(shmpipe::Settings().inbox_capacity(1 << 16).check_interval({}));
  std::shared_ptr<tp::transport::Listener> listener = context->listen("");
  Connection client = context->connect(listener->addr());
  Connection server = accept<Connection>(*listener);
};

static void reads_of_known_and_unknown_length_get_whole_writes() {
  Sequence writes, reads;
  std::string room(pattern().size(), 0);
  const Ends ends;
  CHECK(ends.context->isViable() && ends.context->canCommunicateWithRemote(ends.context->domainDescriptor()));
  size_t count = 0;
  for (const bool placed : {true, false}) {
    for (const size_t size : kSizes) {
      const size_t number = count++;
      const auto done = [&, number, size](const Error& error, const void* bytes, size_t length) {
        CHECK(!error && length == size && memcmp(bytes, pattern().data() + number, size) == 0);
        reads.step(number);
      };
      placed ? ends.server->read(room.data(), size, done) : ends.server->read(done);
      ends.client->write(pattern().data() + number, size,
                         [&, number](const Error& error) { writes.step(number, error); });
    }
  }
  CHECK(!writes.await(count) && !reads.await(count));
}

static void large_writes_from_many_threads_do_not_mix() {
  constexpr size_t kThreads = 4, kEach = 20, kSize = 5 * kPiece;
  Sequence reads;
  const Ends ends;
  std::vector<std::thread> threads;
  for (size_t thread = 0; thread < kThreads; thread++) {
    threads.emplace_back([&, thread] {
      for (size_t each = 0; each < kEach; each++) {
        ends.client->write(pattern().data() + thread, kSize, [](const Error& error) { CHECK(!error); });
      }
    });
  }
  for (size_t number = 0; number < kThreads * kEach; number++) {
    ends.server->read([&, number](const Error& error, const void* bytes, size_t length) {
      CHECK(!error && length == kSize && !memcmp(bytes, pattern().data() + *static_cast<const char*>(bytes), kSize));
      reads.step(number);
    });
  }
  reads.await(kThreads * kEach);
  for (std::thread& thread : threads) thread.join();
}

static void a_read_of_the_wrong_length_fails_and_writes_nothing_past_its_end() {
  for (const auto& [written, wanted] : {std::pair<size_t, size_t>{9, 8}, {7, 8}, {3 * kPiece, kPiece}, {kPiece, 9}}) {
    Sequence reads;
    std::vector<char> room(wanted);
    const Ends ends;
    ends.client->write(pattern().data(), written, [](const Error&) {});
    for (size_t number = 0; number < 2; number++) {
      ends.server->read(room.data(), wanted, [&, number](const Error& error, const void*, size_t) {
        CHECK(error.isOfType<shmpipe::TensorPipeError>());
        reads.step(number, error);
      });
    }
    reads.await(2);
  }
}

static void operations_on_what_is_closed_or_never_opened_fail() {
  Sequence accepts, taken, reads, late, later;
  Ends ends;
  ends.context->listen(ends.listener->addr())->accept([&](const Error& error, Connection) { taken.step(0, error); });
  CHECK(taken.await(1).isOfType<shmpipe::TensorPipeError>());

  for (size_t number = 0; number < 10; number++) {
    ends.listener->accept([&, number](const Error& error, Connection) { accepts.step(number, error); });
    ends.client->read([&, number](const Error& error, const void*, size_t) { reads.step(number, error); });
  }
  ends.listener.reset();
  ends.client.reset();
  CHECK(accepts.await(10).isOfType<tp::transport::ListenerClosedError>());
  CHECK(reads.await(10).isOfType<tp::transport::ConnectionClosedError>());

  ends.context->join();
  ends.server->write("x", 1, [&](const Error& error) { late.step(0, error); });
  ends.context->connect("any")->write("x", 1, [&](const Error& error) { later.step(0, error); });
  CHECK(late.await(1) && later.await(1));
}

static void a_callback_may_hold_the_last_reference_to_its_connection() {
  Sequence reads;
  auto ends = std::make_shared<Ends>();
  const std::weak_ptr<Ends> weak = ends;
  ends->server->read([&reads, ends](const Error& error, const void*, size_t) { reads.step(0, error); });
  const Connection client = ends->client;
  const auto context = ends->context;
  ends.reset();
  client->write("x", 1, [](const Error&) {});
  CHECK(!reads.await(1));
  context->join();
  CHECK(weak.expired());
}

int main(int count, char** arguments) {
  const test tests[] = {
      TEST(queued_messages_with_payloads_and_tensors_cross_between_processes),
      TEST(closing_a_pipe_fails_each_pending_operation_once_in_order),
      TEST(joining_the_context_fails_each_pending_operation_once_in_order),
      TEST(a_killed_peer_fails_each_pending_operation_once_in_order),
      TEST(a_pipe_to_nobody_says_so),
      TEST(reads_of_known_and_unknown_length_get_whole_writes),
      TEST(large_writes_from_many_threads_do_not_mix),
      TEST(a_read_of_the_wrong_length_fails_and_writes_nothing_past_its_end),
      TEST(operations_on_what_is_closed_or_never_opened_fail),
      TEST(a_callback_may_hold_the_last_reference_to_its_connection),
  };
  return run_test(tests, std::size(tests), count > 1 ? arguments[1] : "");
}
