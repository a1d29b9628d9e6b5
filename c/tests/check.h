// What the C and C++ tests share. A program runs the test that its argument names.
#ifndef CHECK_H
#define CHECK_H

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <shmpipe.h>

#define MILLISECOND 1000000LL
#define PATIENCE_SECONDS 40

#define CHECK(condition) ((condition) ? (void)0 : check_failed(#condition, __FILE__, __LINE__))
#define GIVES(result, call) CHECK((call) == (result))
#define OK(call) GIVES(SHMPIPE_OK, call)

static inline void check_failed(const char *what, const char *file, int line) {
  fprintf(stderr, "%s:%d: %s does not hold; the last error is \"%s\"\n", file, line, what, shmpipe_last_error());
  _exit(1);
}

// As fork, for a child that dies with its parent.
static inline pid_t fork_child(void) {
  pid_t child = fork();
  CHECK(child >= 0);
  if (child == 0) prctl(PR_SET_PDEATHSIG, SIGKILL);
  return child;
}

static inline void join_child(pid_t child) {
  int status;
  CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static inline void kill_child(pid_t child) { CHECK(kill(child, SIGKILL) == 0 && waitpid(child, NULL, 0) == child); }

struct test {
  const char *name;
  void (*run)(void);
};

#define TEST(name) {#name, name}

static inline int run_test(const struct test *tests, size_t count, const char *name) {
  alarm(PATIENCE_SECONDS);
  for (size_t index = 0; index < count; index++) {
    if (strcmp(name, tests[index].name) == 0) {
      tests[index].run();
      return 0;
    }
  }
  fprintf(stderr, "no test is called \"%s\"\n", name);
  return 2;
}

#endif
