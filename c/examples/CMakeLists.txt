#   cmake -B build -D CMAKE_PREFIX_PATH=PREFIX && cmake --build build
cmake_minimum_required(VERSION 3.16)
project(examples C CXX)

find_package(shmpipe 0.1 REQUIRED)

add_executable(echo echo.c)
target_link_libraries(echo shmpipe::static)

add_executable(paint paint.cpp)
target_compile_features(paint PRIVATE cxx_std_17)
target_link_libraries(paint shmpipe::shmpipe)
