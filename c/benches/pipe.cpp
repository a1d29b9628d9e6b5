// One TensorPipe program on either transport: `pipe shmpipe|tensorpipe BYTES`.
//
// Prints the nanoseconds of a round trip of a message with one payload. With `idle` for BYTES, it prints the
// share of a core that one of the two processes then uses while its pipe waits.
#include <shmpipe/tensorpipe.hpp>

#include <ctime>
#include <future>
#include <thread>

#include <tensorpipe/tensorpipe.h>

#include "../tests/check.h"

namespace tp = tensorpipe;
using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

namespace {

// Answers each message with one of the same size, until `again` says no or the pipe ends.
struct Player {
  std::shared_ptr<tp::Pipe> pipe;
  std::vector<char> outgoing, incoming;
  std::function<bool()> again;
  std::promise<void> over;

  void send() {
    tp::Message message;
    message.payloads.push_back({outgoing.data(), outgoing.size(), {}});
    pipe->write(std::move(message), [](const tp::Error&) {});
    receive();
  }

  void receive() {
    pipe->readDescriptor([this](const tp::Error& ended, tp::Descriptor) {
      if (ended) return over.set_value();
      pipe->read({{{incoming.data()}}, {}}, [this](const tp::Error& error) {
        CHECK(!error && incoming.back() == outgoing.back());
        incoming.back() = 0;
        again() ? send() : over.set_value();
      });
    });
  }
};

std::shared_ptr<tp::Context> make_context(const std::string& transport) {
  auto context = std::make_shared<tp::Context>();
  context->registerTransport(0, "shm",
                             transport == "shmpipe" ? shmpipe::tensorpipe_transport() : tp::transport::shm::create());
  context->registerChannel(0, "basic", tp::channel::basic::create());
  return context;
}

}  // namespace

int main(int count, char** arguments) {
  CHECK(count == 3);
  const bool idle = arguments[2] == std::string("idle");
  const std::vector<char> payload(idle ? 8 : std::stoul(arguments[2]), 1);
  const std::string url = "shm://shmpipe-bench-" + std::to_string(getpid());
  int listening[2];
  CHECK(pipe(listening) == 0);
  const pid_t child = fork_child();
  close(listening[child == 0]);
  Player player{nullptr, payload, payload, [] { return true; }, {}};
  const auto context = make_context(arguments[1]);

  if (child == 0) {
    CHECK(read(listening[0], &count, 1) == 0);
    player.pipe = context->connect(url);
    player.receive();
    player.over.get_future().get();
    context->join();
    return 0;
  }

  constexpr long kWarmUp = 20;
  long trips = -kWarmUp;
  Clock::time_point start, end;
  player.again = [&] {
    end = Clock::now();
    if (++trips <= 0) start = end;
    return end - start < 150ms;
  };
  const auto listener = context->listen({url});
  listener->accept([&](const tp::Error& error, std::shared_ptr<tp::Pipe> accepted) {
    CHECK(!error);
    player.pipe = std::move(accepted);
    player.send();
  });
  close(listening[1]);
  player.over.get_future().get();

  if (idle) {
    player.pipe->readDescriptor([](const tp::Error&, tp::Descriptor) {});
    const std::clock_t before = std::clock();
    std::this_thread::sleep_for(2s);
    printf("%f\n", (std::clock() - before) / (2.0 * CLOCKS_PER_SEC));
  } else {
    printf("%f\n", std::chrono::duration<double, std::nano>(end - start).count() / trips);
  }
  context->join();
  join_child(child);
}
