// Chains of callbacks on TensorPipe's shm transport, the layer below its pipes and channels.
// main.rs declares these functions, and does the timing and the checking.
#include <cstdio>
#include <cstdlib>
#include <future>
#include <vector>

#include <tensorpipe/tensorpipe.h>
#include <tensorpipe/transport/connection.h>
#include <tensorpipe/transport/listener.h>

using tensorpipe::Error;
using Connection = std::shared_ptr<tensorpipe::transport::Connection>;
using Listener = std::shared_ptr<tensorpipe::transport::Listener>;

extern "C" {
void on_listening(const void* shared);
void on_message(const void* shared);
bool begin_trip(void* trips);
void end_trip(void* trips);
}

namespace {

// Made on first use, which is after the fork: it starts threads.
tensorpipe::transport::Context& context() {
  static auto* shm = new auto(tensorpipe::transport::shm::create());
  return **shm;
}

void require(const Error& error) {
  if (error) {
    std::fprintf(stderr, "TensorPipe: %s\n", error.what().c_str());
    std::_Exit(1);
  }
}

// Owns itself until its connection ends. Callbacks capture one pointer, so they allocate nothing.
struct Echo {
  Connection connection;
  std::vector<char> message;
  const void* shared;

  void next() {
    connection->read(message.data(), message.size(), [this](const Error& error, const void*, size_t) {
      if (error) {
        delete this;
        return;
      }
      on_message(shared);
      connection->write(message.data(), message.size(), [this](const Error&) { next(); });
    });
  }
};

void accept(Listener listener, size_t size, const void* shared) {
  listener->accept([=](const Error& error, Connection connection) {
    require(error);
    (new Echo{std::move(connection), std::vector<char>(size), shared})->next();
    accept(listener, size, shared);
  });
}

struct Series {
  Connection& connection;
  void* trips;
  const void* request;
  void* reply;
  size_t size;
  std::promise<void> over;

  void next() {
    if (!begin_trip(trips)) {
      // Moved out first: the waiting thread destroys the series as soon as it wakes.
      std::promise<void>(std::move(over)).set_value();
      return;
    }
    connection->write(request, size, require);
    connection->read(reply, size, [this](const Error& error, const void*, size_t) {
      require(error);
      end_trip(trips);
      next();
    });
  }
};

}  // namespace

extern "C" void tensorpipe_listen(const char* name, size_t size, const void* shared) noexcept {
  Listener listener = context().listen(name);
  accept(listener, size, shared);
  listener->addr();  // Waits until it is bound.
  on_listening(shared);
}

extern "C" Connection* tensorpipe_connect(const char* name) noexcept {
  return new Connection(context().connect(name));
}

extern "C" void tensorpipe_run(Connection* connection, void* trips, const void* request, void* reply,
                               size_t size) noexcept {
  Series series{*connection, trips, request, reply, size, {}};
  auto over = series.over.get_future();
  series.next();
  over.get();
}

extern "C" void tensorpipe_close(Connection* connection) noexcept {
  (*connection)->close();
  delete connection;
}
