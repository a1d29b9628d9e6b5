// shmpipe for C++17: the calls of shmpipe.h, with ownership and exceptions.
//
// Each class owns one handle, and is as thread-safe as that handle. All but Settings move and do not copy. get()
// lends the handle to the C functions. Bytes travel as std::string_view.
#ifndef SHMPIPE_HPP
#define SHMPIPE_HPP

#include <chrono>
#include <cstdint>
#include <functional>
#include <initializer_list>
#include <limits>
#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include <shmpipe.h>

namespace shmpipe {

// A call's failure, with the library's words.
class Error : public std::runtime_error {
 public:
  explicit Error(shmpipe_result result) : std::runtime_error(shmpipe_last_error()), result_(result) {}
  shmpipe_result result() const noexcept { return result_; }

 private:
  shmpipe_result result_;
};

// Throws the failure of a C function.
inline void check(shmpipe_result result) {
  if (result != SHMPIPE_OK) throw Error(result);
}

// Any std::chrono duration, or by default for ever. One that is not positive never waits.
class Timeout {
 public:
  constexpr Timeout() = default;

  template <class Rep, class Period>
  constexpr Timeout(std::chrono::duration<Rep, Period> duration) {
    const double count = std::chrono::duration<double, std::nano>(duration).count();
    if (!(count > 0)) {
      nanoseconds_ = 0;
    } else if (count < static_cast<double>(std::numeric_limits<int64_t>::max())) {
      nanoseconds_ = count < 1 ? 1 : static_cast<int64_t>(count);
    }
  }

  constexpr int64_t nanoseconds() const noexcept { return nanoseconds_; }

 private:
  int64_t nanoseconds_ = -1;
};

namespace detail {

template <class T, void (*Free)(T*)>
class Handle {
 public:
  // Takes `handle` over.
  explicit Handle(T* handle = nullptr) noexcept : handle_(handle) {}
  T* get() const noexcept { return handle_.get(); }
  T* release() noexcept { return handle_.release(); }

 private:
  struct Deleter {
    void operator()(T* handle) const noexcept { Free(handle); }
  };
  std::unique_ptr<T, Deleter> handle_;
};

// What `function` gives through its last parameter.
template <class T, class Function, class... Arguments>
T output(Function function, Arguments... arguments) {
  T value{};
  check(function(arguments..., &value));
  return value;
}

// False for `expected`, which is then no failure.
inline bool check_unless(shmpipe_result expected, shmpipe_result result) {
  if (result == expected) return false;
  check(result);
  return true;
}

// A NUL would cut an address short, and so name another listener.
inline const char* c_string(const std::string& text) {
  if (text.find('\0') != std::string::npos) throw std::invalid_argument("the address contains a NUL");
  return text.c_str();
}

template <class Function, class T>
std::string_view recv(Function function, T* from, Timeout timeout) {
  const uint8_t* bytes;
  const size_t length = output<size_t>(function, from, timeout.nanoseconds(), &bytes);
  return {reinterpret_cast<const char*>(bytes), length};
}

template <class Function, class T>
std::optional<std::string_view> try_recv(Function function, T* from) {
  const uint8_t* bytes;
  size_t length;
  if (!check_unless(SHMPIPE_WOULD_BLOCK, function(from, 0, &bytes, &length))) return std::nullopt;
  return std::string_view(reinterpret_cast<const char*>(bytes), length);
}

}  // namespace detail

class Settings : public detail::Handle<shmpipe_settings, shmpipe_settings_free> {
 public:
  Settings() : Handle(detail::output<shmpipe_settings*>(shmpipe_settings_new)) {}
  Settings(const Settings& other) : Handle(detail::output<shmpipe_settings*>(shmpipe_settings_copy, other.get())) {}
  Settings& operator=(Settings other) noexcept {
    Handle::operator=(std::move(other));
    return *this;
  }

  Settings& inbox_capacity(size_t bytes) { return set(shmpipe_settings_set_inbox_capacity, bytes); }
  Settings& max_peer_capacity(size_t bytes) { return set(shmpipe_settings_set_max_peer_capacity, bytes); }
  Settings& max_message_size(uint64_t bytes) { return set(shmpipe_settings_set_max_message_size, bytes); }
  Settings& max_queued_bytes(size_t bytes) { return set(shmpipe_settings_set_max_queued_bytes, bytes); }
  Settings& max_pending_handshakes(size_t count) { return set(shmpipe_settings_set_max_pending_handshakes, count); }
  Settings& handshake_timeout(Timeout time) { return set(shmpipe_settings_set_handshake_timeout, time.nanoseconds()); }
  Settings& spin(Timeout time) { return set(shmpipe_settings_set_spin, time.nanoseconds()); }
  Settings& check_interval(Timeout time) { return set(shmpipe_settings_set_check_interval, time.nanoseconds()); }
  Settings& use_eventfd() { return set(shmpipe_settings_use_eventfd); }
  Settings& use_tmpfile() { return set(shmpipe_settings_use_tmpfile); }
  Settings& allow_user(uint32_t uid) { return set(shmpipe_settings_allow_user, uid); }
  Settings& allow_any_user() { return set(shmpipe_settings_allow_any_user); }

 private:
  template <class Function, class... Value>
  Settings& set(Function function, Value... value) {
    check(function(get(), value...));
    return *this;
  }
};

class Context : public detail::Handle<shmpipe_context, shmpipe_context_free> {
 public:
  explicit Context(const Settings& settings = {})
      : Handle(detail::output<shmpipe_context*>(shmpipe_context_new, settings.get())) {}

  void probe() const { check(shmpipe_context_probe(get())); }
  std::string domain() const { return detail::output<const char*>(shmpipe_context_domain, get()); }
  void close() const { check(shmpipe_context_close(get())); }
  void join() const { check(shmpipe_context_join(get())); }
};

class Buffer : public detail::Handle<shmpipe_buffer, shmpipe_buffer_free> {
 public:
  // Takes `handle` over.
  static Buffer adopt(shmpipe_buffer* handle) noexcept { return Buffer(Handle(handle)); }
  static Buffer frozen(std::string_view bytes) {
    return adopt(detail::output<shmpipe_buffer*>(shmpipe_buffer_new_frozen, bytes.data(), bytes.size()));
  }

  explicit Buffer(size_t size) : Handle(detail::output<shmpipe_buffer*>(shmpipe_buffer_new, size)) {}

  Buffer slice(size_t offset, size_t length) const {
    return adopt(detail::output<shmpipe_buffer*>(shmpipe_buffer_slice, get(), offset, length));
  }
  const uint8_t* data() const noexcept { return shmpipe_buffer_data(get()); }
  // Null if the buffer is frozen.
  uint8_t* mutable_data() const noexcept { return shmpipe_buffer_mutable_data(get()); }
  size_t size() const noexcept { return shmpipe_buffer_length(get()); }

 private:
  explicit Buffer(Handle handle) noexcept : Handle(std::move(handle)) {}
};

// The buffers that go with a message: a list in braces, or a vector. It only borrows them.
class Buffers {
 public:
  Buffers(std::initializer_list<std::reference_wrapper<const Buffer>> buffers) {
    for (const Buffer& buffer : buffers) handles_.push_back(buffer.get());
  }
  Buffers(const std::vector<Buffer>& buffers) {
    for (const Buffer& buffer : buffers) handles_.push_back(buffer.get());
  }
  const shmpipe_buffer* const* data() const noexcept { return handles_.data(); }
  size_t size() const noexcept { return handles_.size(); }

 private:
  std::vector<const shmpipe_buffer*> handles_;
};

namespace detail {

template <class Function, class T>
std::vector<Buffer> take_all(Function take, T* from) {
  std::vector<Buffer> buffers;
  for (shmpipe_buffer* next; check_unless(SHMPIPE_NOT_FOUND, take(from, &next));) {
    buffers.push_back(Buffer::adopt(next));
  }
  return buffers;
}

}  // namespace detail

class Connection : public detail::Handle<shmpipe_connection, shmpipe_connection_free> {
 public:
  using Handle::Handle;

  static Connection connect(const std::string& address, Timeout timeout = {}) { return open(nullptr, address, timeout); }
  static Connection connect(const Context& context, const std::string& address, Timeout timeout = {}) {
    return open(context.get(), address, timeout);
  }

  void send(std::string_view message, Timeout timeout = {}) {
    check(shmpipe_send(get(), message.data(), message.size(), timeout.nanoseconds()));
  }
  void send_vectored(const iovec* parts, size_t count, Timeout timeout = {}) {
    check(shmpipe_send_vectored(get(), parts, count, timeout.nanoseconds()));
  }
  void send_buffers(std::string_view message, const Buffers& buffers, Timeout timeout = {}) {
    check(shmpipe_send_buffers(get(), message.data(), message.size(), buffers.data(), buffers.size(),
                               timeout.nanoseconds()));
  }
  // False if it would have to wait.
  [[nodiscard]] bool try_send(std::string_view message) {
    return detail::check_unless(SHMPIPE_WOULD_BLOCK, shmpipe_send(get(), message.data(), message.size(), 0));
  }

  // The view lasts until the next receive.
  std::string_view recv(Timeout timeout = {}) { return detail::recv(shmpipe_recv, get(), timeout); }
  // Returns the message's length.
  size_t recv_into(void* bytes, size_t capacity, Timeout timeout = {}) {
    return detail::output<size_t>(shmpipe_recv_into, get(), timeout.nanoseconds(), bytes, capacity);
  }
  // Nothing if it would have to wait.
  std::optional<std::string_view> try_recv() { return detail::try_recv(shmpipe_recv, get()); }
  std::vector<Buffer> take_buffers() { return detail::take_all(shmpipe_take_buffer, get()); }

  int recv_ready_fd() { return detail::output<int>(shmpipe_connection_recv_ready_fd, get()); }
  int send_ready_fd() { return detail::output<int>(shmpipe_connection_send_ready_fd, get()); }
  shmpipe_credentials peer_credentials() const {
    return detail::output<shmpipe_credentials>(shmpipe_connection_peer_credentials, get());
  }
  void close_send() const { check(shmpipe_connection_close_send(get())); }
  void close() const { check(shmpipe_connection_close(get())); }

 private:
  static Connection open(const shmpipe_context* context, const std::string& address, Timeout timeout) {
    return Connection(detail::output<shmpipe_connection*>(shmpipe_connect_timeout, context, detail::c_string(address),
                                                          timeout.nanoseconds()));
  }
};

class Listener : public detail::Handle<shmpipe_listener, shmpipe_listener_free> {
 public:
  using Handle::Handle;

  static Listener bind(const std::string& address) { return open(nullptr, detail::c_string(address)); }
  static Listener bind(const Context& context, const std::string& address) {
    return open(context.get(), detail::c_string(address));
  }
  static Listener bind_unique() { return open(nullptr, nullptr); }
  static Listener bind_unique(const Context& context) { return open(context.get(), nullptr); }

  Connection accept(Timeout timeout = {}) const {
    return Connection(detail::output<shmpipe_connection*>(shmpipe_accept, get(), timeout.nanoseconds()));
  }
  // Nothing if it would have to wait.
  std::optional<Connection> try_accept() const {
    shmpipe_connection* connection;
    if (!detail::check_unless(SHMPIPE_WOULD_BLOCK, shmpipe_accept(get(), 0, &connection))) return std::nullopt;
    return Connection(connection);
  }

  std::string address() const { return detail::output<const char*>(shmpipe_listener_address, get()); }
  int fd() const { return detail::output<int>(shmpipe_listener_fd, get()); }
  void close() const { check(shmpipe_listener_close(get())); }

 private:
  static Listener open(const shmpipe_context* context, const char* address) {
    return Listener(detail::output<shmpipe_listener*>(shmpipe_listen, context, address));
  }
};

class Publisher : public detail::Handle<shmpipe_publisher, shmpipe_publisher_free> {
 public:
  using Handle::Handle;

  static Publisher bind(const std::string& address) { return open(nullptr, detail::c_string(address)); }
  static Publisher bind(const Context& context, const std::string& address) {
    return open(context.get(), detail::c_string(address));
  }
  static Publisher bind_unique() { return open(nullptr, nullptr); }
  static Publisher bind_unique(const Context& context) { return open(context.get(), nullptr); }

  void send(std::string_view message, Timeout timeout = {}) {
    check(shmpipe_publisher_send(get(), message.data(), message.size(), timeout.nanoseconds()));
  }
  void send_buffers(std::string_view message, const Buffers& buffers, Timeout timeout = {}) {
    check(shmpipe_publisher_send_buffers(get(), message.data(), message.size(), buffers.data(), buffers.size(),
                                         timeout.nanoseconds()));
  }
  // False if it would have to wait.
  [[nodiscard]] bool try_send(std::string_view message) {
    return detail::check_unless(SHMPIPE_WOULD_BLOCK, shmpipe_publisher_send(get(), message.data(), message.size(), 0));
  }

  void wait_for_subscribers(size_t count, Timeout timeout = {}) const {
    check(shmpipe_publisher_wait_for_subscribers(get(), count, timeout.nanoseconds()));
  }
  std::vector<shmpipe_subscriber_info> subscribers() const {
    std::vector<shmpipe_subscriber_info> all;
    for (size_t room = 0;; room = all.size()) {
      all.resize(detail::output<size_t>(shmpipe_publisher_subscribers, get(), all.data(), room));
      if (all.size() <= room) return all;
    }
  }
  // False if it had gone.
  bool disconnect(uint64_t id) const {
    return detail::check_unless(SHMPIPE_NOT_FOUND, shmpipe_publisher_disconnect(get(), id));
  }

  std::string address() const { return detail::output<const char*>(shmpipe_publisher_address, get()); }
  int fd() { return detail::output<int>(shmpipe_publisher_fd, get()); }
  void close() const { check(shmpipe_publisher_close(get())); }

 private:
  static Publisher open(const shmpipe_context* context, const char* address) {
    return Publisher(detail::output<shmpipe_publisher*>(shmpipe_publisher_bind, context, address));
  }
};

// Whether a subscriber holds its publisher back, or misses messages.
enum class Delivery { lossless, lossy };

class Subscriber : public detail::Handle<shmpipe_subscriber, shmpipe_subscriber_free> {
 public:
  using Handle::Handle;

  static Subscriber connect(const std::string& address, Delivery delivery = Delivery::lossless, Timeout timeout = {}) {
    return open(nullptr, address, delivery, timeout);
  }
  static Subscriber connect(const Context& context, const std::string& address,
                            Delivery delivery = Delivery::lossless, Timeout timeout = {}) {
    return open(context.get(), address, delivery, timeout);
  }

  // The view lasts until the next receive.
  std::string_view recv(Timeout timeout = {}) { return detail::recv(shmpipe_subscriber_recv, get(), timeout); }
  // Nothing if it would have to wait.
  std::optional<std::string_view> try_recv() { return detail::try_recv(shmpipe_subscriber_recv, get()); }
  std::vector<Buffer> take_buffers() { return detail::take_all(shmpipe_subscriber_take_buffer, get()); }
  uint64_t missed() { return detail::output<uint64_t>(shmpipe_subscriber_missed, get()); }

  int fd() { return detail::output<int>(shmpipe_subscriber_fd, get()); }
  void close() const { check(shmpipe_subscriber_close(get())); }

 private:
  static Subscriber open(const shmpipe_context* context, const std::string& address, Delivery delivery,
                         Timeout timeout) {
    const uint32_t flags = delivery == Delivery::lossy ? SHMPIPE_SUBSCRIBE_LOSSY : 0;
    return Subscriber(detail::output<shmpipe_subscriber*>(shmpipe_subscribe, context, detail::c_string(address),
                                                          flags, timeout.nanoseconds()));
  }
};

}  // namespace shmpipe

#endif  // SHMPIPE_HPP
