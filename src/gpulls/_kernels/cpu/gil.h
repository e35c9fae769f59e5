// Releases the GIL for the length of a call.
#pragma once

#include <nanobind/nanobind.h>

#include <chrono>
#include <thread>
#include <utility>

namespace gpulls {

// In place of nanobind's guards. Once Python is shutting down, a daemon thread that asks for the
// GIL is unwound by pthread_exit, which aborts the process at their noexcept destructors.
class WithoutGil {
 public:
  WithoutGil() : state_(PyEval_SaveThread()) {}
  ~WithoutGil() {
    if (state_) acquire();
  }

  void check_signals() {
    acquire();
    if (PyErr_CheckSignals() != 0) throw nanobind::python_error();
    state_ = PyEval_SaveThread();
  }

 private:
  // Such a thread sleeps until the process ends, as Python itself has it do from 3.14 on.
  void acquire() {
    struct Brake {
      bool unwinding = true;
      ~Brake() {
        while (unwinding) std::this_thread::sleep_for(std::chrono::hours(1));
      }
    };
    [&]() __attribute__((noinline)) {
      Brake brake;
      PyEval_RestoreThread(std::exchange(state_, nullptr));
      brake.unwinding = false;
    }();
  }

  PyThreadState* state_;
};

}  // namespace gpulls
