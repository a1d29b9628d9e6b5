// A transport for TensorPipe, in place of tensorpipe::transport::shm::create():
//
//   context->registerTransport(0, "shm", shmpipe::tensorpipe_transport());
//
// Link with -lshmpipe -ltensorpipe.
#ifndef SHMPIPE_TENSORPIPE_HPP
#define SHMPIPE_TENSORPIPE_HPP

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstring>
#include <deque>
#include <exception>
#include <memory>
#include <mutex>
#include <string>
#include <utility>
#include <vector>

#include <tensorpipe/common/deferred_executor.h>
#include <tensorpipe/transport/connection.h>
#include <tensorpipe/transport/context.h>
#include <tensorpipe/transport/error.h>
#include <tensorpipe/transport/listener.h>

#include <shmpipe.hpp>

namespace shmpipe {

// A failure for which TensorPipe has no error of its own.
class TensorPipeError final : public ::tensorpipe::BaseError {
 public:
  explicit TensorPipeError(std::string words) : words_(std::move(words)) {}
  std::string what() const override { return "shmpipe: " + words_; }

 private:
  std::string words_;
};

namespace detail::tp {

namespace transport = ::tensorpipe::transport;
using Failure = ::tensorpipe::Error;
using ConnectionHandle = Handle<shmpipe_callback_connection, shmpipe_callback_connection_free>;
using ListenerHandle = Handle<shmpipe_callback_listener, shmpipe_callback_listener_free>;

// A write travels as messages of this size, and a last one that is shorter. Each is still in the cache when it
// is copied to its place, and no write has to be put together in memory of the library's.
inline constexpr size_t kPiece = 32 << 10;

template <class Kind, class... Arguments>
Failure failure(Arguments&&... arguments) {
  return Failure(std::make_shared<Kind>(std::forward<Arguments>(arguments)...), "shmpipe/tensorpipe.hpp", __LINE__);
}

// What a context's listeners and connections share with it.
struct Shared {
  explicit Shared(const Settings& settings) : context(settings) {}

  Context context;
  std::atomic<bool> closed{false};
  // Runs the callbacks of what never opened, in order and without recursion, on the caller's thread.
  ::tensorpipe::OnDemandDeferredExecutor unopened;
};

// A connection's state, which its queued operations keep alive.
class Channel : public std::enable_shared_from_this<Channel> {
 public:
  struct Read {
    transport::Connection::read_callback_fn done;
    // Whether the caller gave the place and the length.
    bool placed = false;
    char* place = nullptr;
    size_t length = 0;
  };

  Channel(std::shared_ptr<Shared> shared, ConnectionHandle handle, Failure failure)
      : shared_(std::move(shared)), handle_(std::move(handle)), failure_(std::move(failure)) {}

  void read(Read read) {
    if (!handle_.get()) {
      return shared_->unopened.deferToLoop(
          [error = failure_, read = std::move(read)] { read.done(error, read.place, read.length); });
    }
    std::unique_lock<std::mutex> lock(mutex_);
    reads_.push_back(std::move(read));
    if (reader_) return;
    reader_ = shared_from_this();
    lock.unlock();
    read_piece();
  }

  // `owned` keeps the bytes, if they are not the caller's.
  void write(const void* bytes, size_t length, transport::Connection::write_callback_fn done,
             std::unique_ptr<uint8_t[]> owned = nullptr) {
    if (!handle_.get()) {
      return shared_->unopened.deferToLoop([error = failure_, done = std::move(done)] { done(error); });
    }
    const auto* next = static_cast<const char*>(bytes);
    auto* write = new Write{shared_from_this(), std::move(done), std::move(owned)};
    // Recursive, because a forked child's callbacks run at once.
    const std::lock_guard<std::recursive_mutex> in_one_run(writing_);
    // A failure is final, so the last piece speaks for all.
    for (; length >= kPiece; next += kPiece, length -= kPiece) {
      check(shmpipe_callback_write(handle_.get(), next, kPiece, [](void*, shmpipe_result) {}, nullptr));
    }
    check(shmpipe_callback_write(handle_.get(), next, length, on_written, write));
  }

  // Ends the connection. The first failure is the one that all later operations get.
  Failure fail(Failure failure) {
    std::unique_lock<std::mutex> lock(mutex_);
    if (failure_) return failure_;
    failure_ = failure;
    lock.unlock();
    shmpipe_callback_connection_close(handle_.get());
    return failure;
  }

 private:
  struct Write {
    std::shared_ptr<Channel> channel;
    transport::Connection::write_callback_fn done;
    std::unique_ptr<uint8_t[]> owned;
  };

  Failure translate(shmpipe_result result) const {
    if (result != SHMPIPE_CLOSED && result != SHMPIPE_PEER_DIED) return failure<TensorPipeError>(shmpipe_last_error());
    return shared_->closed ? failure<transport::ConnectionClosedError>() : failure<::tensorpipe::EOFError>();
  }

  static void on_written(void* data, shmpipe_result result) noexcept {
    const std::unique_ptr<Write> write(static_cast<Write*>(data));
    if (result == SHMPIPE_OK) return write->done(Failure::kSuccess);
    Channel& channel = *write->channel;
    Failure error = channel.translate(result);
    if (result == SHMPIPE_CLOSED || result == SHMPIPE_PEER_DIED) {
      // What a peer sent before it went can still be read.
      const std::lock_guard<std::mutex> lock(channel.mutex_);
      if (channel.failure_) error = channel.failure_;
    } else {
      error = channel.fail(std::move(error));
    }
    write->done(error);
  }

  // One at a time, since only its pieces tell where a read ends.
  void read_piece() {
    const auto on_piece = [](void* data, shmpipe_result result, const uint8_t* bytes, size_t length) noexcept {
      static_cast<Channel*>(data)->take_piece(result, reinterpret_cast<const char*>(bytes), length);
    };
    check(shmpipe_callback_read(handle_.get(), on_piece, this));
  }

  void take_piece(shmpipe_result result, const char* bytes, size_t length) {
    std::unique_lock<std::mutex> lock(mutex_);
    // A deque's elements stay in place while others are added.
    Read& read = reads_.front();
    lock.unlock();

    const bool is_last = length != kPiece;
    Failure error;
    if (result != SHMPIPE_OK) {
      error = fail(translate(result));
    } else if (!read.placed) {
      if (!is_last || !joined_.empty()) joined_.insert(joined_.end(), bytes, bytes + length);
    } else if (is_last ? length == read.length - filled_ : length <= read.length - filled_) {
      std::copy_n(bytes, length, read.place + filled_);
      filled_ += length;
    } else {
      error = fail(failure<TensorPipeError>("a read of " + std::to_string(read.length) +
                                            " bytes met a write of another length"));
    }
    if (!error && !is_last) return read_piece();

    if (error || read.placed) {
      read.done(error, read.place, read.length);
    } else if (joined_.empty()) {
      read.done(error, bytes, length);
    } else {
      read.done(error, joined_.data(), joined_.size());
    }
    // Outside the lock, since what the callback holds may close the connection as it goes.
    read.done = nullptr;
    filled_ = 0;
    joined_ = std::vector<char>();

    std::shared_ptr<Channel> last_use;
    lock.lock();
    reads_.pop_front();
    if (reads_.empty()) last_use = std::move(reader_);
    lock.unlock();
    if (!last_use) read_piece();
  }

  const std::shared_ptr<Shared> shared_;
  const ConnectionHandle handle_;
  std::recursive_mutex writing_;

  // Guards the next three.
  std::mutex mutex_;
  Failure failure_;
  std::deque<Read> reads_;
  // This channel, while the library has a read of it.
  std::shared_ptr<Channel> reader_;

  // How far the first read has come. Only callbacks use these.
  size_t filled_ = 0;
  std::vector<char> joined_;
};

class Connection final : public transport::Connection {
 public:
  Connection(std::shared_ptr<Shared> shared, ConnectionHandle handle, Failure failure = {})
      : channel_(std::make_shared<Channel>(std::move(shared), std::move(handle), std::move(failure))) {}
  ~Connection() override { close(); }

  void read(read_callback_fn done) override { channel()->read({std::move(done)}); }

  void read(void* place, size_t length, read_callback_fn done) override {
    channel()->read({std::move(done), true, static_cast<char*>(place), length});
  }

  void read(::tensorpipe::AbstractNopHolder& object, read_nop_callback_fn done) override {
    read([&object, channel = channel_.get(), done = std::move(done)](const Failure& error, const void* bytes,
                                                                     size_t length) {
      if (error) return done(error);
      ::tensorpipe::NopReader reader(static_cast<const uint8_t*>(bytes), length);
      const nop::Status<void> status = object.read(reader);
      done(status ? error : channel->fail(failure<TensorPipeError>(status.GetErrorMessage())));
    });
  }

  void write(const void* bytes, size_t length, write_callback_fn done) override {
    channel()->write(bytes, length, std::move(done));
  }

  void write(const ::tensorpipe::AbstractNopHolder& object, write_callback_fn done) override {
    const size_t length = object.getSize();
    std::unique_ptr<uint8_t[]> owned(new uint8_t[length]);
    uint8_t* const bytes = owned.get();
    ::tensorpipe::NopWriter writer(bytes, length);
    if (const nop::Status<void> status = object.write(writer); !status) {
      channel_->fail(failure<TensorPipeError>(status.GetErrorMessage()));
    }
    channel()->write(bytes, length, std::move(done), std::move(owned));
  }

  void setId(std::string) override {}
  void close() override { channel()->fail(failure<transport::ConnectionClosedError>()); }

 private:
  // A copy, since a callback on another thread may destroy this object before the call returns.
  std::shared_ptr<Channel> channel() const { return channel_; }

  const std::shared_ptr<Channel> channel_;
};

// As with TensorPipe's own transport, every address is an abstract name, and an empty one asks for a new name.
inline std::string abstract(const std::string& name) { return "@" + name; }

class Listener final : public transport::Listener {
 public:
  Listener(std::shared_ptr<Shared> shared, std::string name) : shared_(std::move(shared)), name_(std::move(name)) {
    try {
      const Context& context = shared_->context;
      auto bound = name_.empty() ? shmpipe::Listener::bind_unique(context)
                                 : shmpipe::Listener::bind(context, abstract(name_));
      name_ = bound.address().substr(std::strlen("shm://"));
      handle_ = ListenerHandle(output<shmpipe_callback_listener*>(shmpipe_listener_into_callback, bound.release()));
    } catch (const std::exception& error) {
      failure_ = shared_->closed ? failure<transport::ListenerClosedError>() : failure<TensorPipeError>(error.what());
    }
  }

  void accept(accept_callback_fn done) override {
    if (failure_) {
      const std::shared_ptr<Shared> shared = shared_;
      return shared->unopened.deferToLoop([error = failure_, done = std::move(done)] { done(error, nullptr); });
    }
    check(shmpipe_callback_accept(handle_.get(), on_accepted, new Accept{shared_, std::move(done)}));
  }

  std::string addr() const override { return name_; }
  void setId(std::string) override {}
  void close() override {
    if (!failure_) shmpipe_callback_listener_close(handle_.get());
  }

 private:
  struct Accept {
    std::shared_ptr<Shared> shared;
    accept_callback_fn done;
  };

  static void on_accepted(void* data, shmpipe_result result, shmpipe_callback_connection* connection) noexcept {
    const std::unique_ptr<Accept> accept(static_cast<Accept*>(data));
    if (result == SHMPIPE_OK) {
      accept->done(Failure::kSuccess, std::make_shared<Connection>(accept->shared, ConnectionHandle(connection)));
    } else if (result == SHMPIPE_CLOSED) {
      accept->done(failure<transport::ListenerClosedError>(), nullptr);
    } else {
      accept->done(failure<TensorPipeError>(shmpipe_last_error()), nullptr);
    }
  }

  const std::shared_ptr<Shared> shared_;
  std::string name_;
  ListenerHandle handle_;
  Failure failure_;
};

class Transport final : public transport::Context {
 public:
  explicit Transport(const Settings& settings) : shared_(std::make_shared<Shared>(settings)) {
    const char* domain;
    if (shmpipe_context_probe(shared_->context.get()) == SHMPIPE_OK &&
        shmpipe_context_domain(shared_->context.get(), &domain) == SHMPIPE_OK) {
      domain_ = domain;
    }
  }
  ~Transport() override { join(); }

  std::shared_ptr<transport::Connection> connect(std::string name) override {
    // Only a full backlog makes it wait, and this may be the very thread that would empty it.
    constexpr std::chrono::seconds kPatience(1);
    try {
      auto opened = shmpipe::Connection::connect(shared_->context, abstract(name), kPatience);
      return std::make_shared<Connection>(shared_, ConnectionHandle(output<shmpipe_callback_connection*>(
                                                       shmpipe_connection_into_callback, opened.release())));
    } catch (const std::exception& error) {
      return std::make_shared<Connection>(
          shared_, ConnectionHandle(),
          shared_->closed ? failure<transport::ConnectionClosedError>() : failure<TensorPipeError>(error.what()));
    }
  }

  std::shared_ptr<transport::Listener> listen(std::string name) override {
    return std::make_shared<Listener>(shared_, std::move(name));
  }

  bool isViable() const override { return !domain_.empty(); }
  const std::string& domainDescriptor() const override { return domain_; }
  void setId(std::string) override {}

  void close() override {
    shared_->closed = true;
    shmpipe_context_close(shared_->context.get());
  }

  void join() override {
    close();
    shmpipe_context_join(shared_->context.get());
  }

 private:
  const std::shared_ptr<Shared> shared_;
  std::string domain_;
};

}  // namespace detail::tp

// The transport, for tensorpipe::Context::registerTransport. Both sides of a pipe must use it. TensorPipe limits
// neither a write nor the queue of them, so those two of `settings` have no effect.
inline std::shared_ptr<::tensorpipe::transport::Context> tensorpipe_transport(Settings settings = {}) {
  settings.max_message_size(detail::tp::kPiece).max_queued_bytes(SIZE_MAX);
  return std::make_shared<detail::tp::Transport>(settings);
}

}  // namespace shmpipe

#endif  // SHMPIPE_TENSORPIPE_HPP
