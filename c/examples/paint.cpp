// One process lends another an image to paint, with no copy.
//
//   c++ -std=c++17 paint.cpp $(pkg-config --cflags --libs shmpipe) -o paint
#include <algorithm>
#include <chrono>
#include <iostream>

#include <sys/wait.h>
#include <unistd.h>

#include <shmpipe.hpp>

using namespace std::chrono_literals;

int main() try {
  auto listener = shmpipe::Listener::bind_unique();
  if (fork() == 0) {
    auto painter = shmpipe::Connection::connect(listener.address());
    const char colour = painter.recv().at(0);
    for (const shmpipe::Buffer& image : painter.take_buffers()) {
      std::fill_n(image.mutable_data(), image.size(), colour);
    }
    painter.send("painted");
    return 0;
  }

  auto connection = listener.accept(30s);
  const shmpipe::Buffer image(1920 * 1080);
  connection.send_buffers("#", {image});
  std::cout << connection.recv(30s) << ' ' << std::count(image.data(), image.data() + image.size(), '#') << '\n';
  int status;
  return wait(&status) < 0 || status != 0;
} catch (const shmpipe::Error& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
