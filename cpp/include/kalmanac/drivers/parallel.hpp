// Shares tasks among threads, with progress and a way to stop.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <future>
#include <system_error>
#include <vector>

#include "kalmanac/drivers/jobs.hpp"

namespace kalmanac {

// Threads last for one call, so a process can fork safely between calls.
class Crew {
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kPollInterval{50};

 public:
  // One thread's view of the job.
  class Shift {
   public:
    Shift(Crew& crew, bool leads) : crew_(crew), leads_(leads) {}

    // Claims a task, or returns false if there is none to do.
    bool next(Index& task) {
      if (next_ == end_) {
        next_ = crew_.claimed_.fetch_add(crew_.chunk_, std::memory_order_relaxed);
        end_ = next_ + crew_.chunk_;
      }
      task = next_++;
      return task < crew_.tasks_ && !crew_.stopped_.load(std::memory_order_relaxed);
    }

    // Counts steps, and returns false if the job has been stopped.
    bool tick(int steps = 1) { return (steps_ += steps) < stride_ || report(); }

   private:
    // The stride follows the clock, since a model's functions and integrator may cost anything.
    [[gnu::noinline]] bool report() {
      crew_.done_.fetch_add(std::exchange(steps_, 0), std::memory_order_relaxed);
      const Clock::time_point now = Clock::now();
      const bool quick = now - std::exchange(reported_, now) < kPollInterval / 10;
      stride_ = std::clamp<Index>(quick ? 4 * stride_ : stride_ / 4, 1, crew_.longest_stride_);
      if (leads_ && now >= crew_.next_poll_) crew_.poll();
      return !crew_.stopped_.load(std::memory_order_relaxed);
    }

    Crew& crew_;
    bool leads_;
    Index next_ = 0, end_ = 0, steps_ = 0, stride_ = 1;
    Clock::time_point reported_ = Clock::now();
  };

  // `step_cost` is a rough count of the operations in one step of one task.
  Crew(const Execution& execution, Index tasks, Index steps_per_task, double step_cost)
      : execution_(execution),
        tasks_(tasks),
        total_(static_cast<double>(tasks) * static_cast<double>(steps_per_task)),
        longest_stride_(static_cast<Index>(1 + 1e6 / step_cost)),
        chunk_(1 + longest_stride_ / 8 / std::max<Index>(steps_per_task, 1)) {}

  // Calls work(shift) once on each thread, and rethrows what any of them threw.
  template <class Work>
  void run(Work work) {
    const auto guarded = [&](bool leads) {
      try {
        Shift shift(*this, leads);
        work(shift);
      } catch (...) {
        stopped_ = true;
        throw;
      }
    };
    const Index threads = std::min<Index>(execution_.threads, (tasks_ + chunk_ - 1) / chunk_);
    std::vector<std::future<void>> helpers;  // each one waits for its thread when destroyed
    try {
      for (Index i = 1; i < threads; ++i) {
        helpers.push_back(std::async(std::launch::async, guarded, false));
      }
    } catch (const std::system_error&) {
      // The system has no more threads to give; those that started do the whole job.
    }
    guarded(true);
    for (std::future<void>& helper : helpers) {
      while (helper.wait_for(kPollInterval) != std::future_status::ready) poll();
      helper.get();
    }
  }

 private:
  void poll() {
    const double share = std::min(1.0, static_cast<double>(done_.load()) / total_);
    if (!stopped_ && execution_.poll && !execution_.poll(share)) stopped_ = true;
    next_poll_ = Clock::now() + kPollInterval;
  }

  const Execution& execution_;
  Index tasks_;
  double total_;
  Index longest_stride_, chunk_;
  Clock::time_point next_poll_ = Clock::now() + kPollInterval;
  alignas(64) std::atomic<Index> claimed_{0}, done_{0};
  std::atomic<bool> stopped_{false};
};

// The `step_cost` of a filter or simulation. One interval may hold a great many break points.
inline double step_cost(const ModelSpec& model) {
  const double size = model.states + model.measurements;
  const double breaks = model.switch_count > 0 ? 1.2e6 : 0;
  return breaks + (100 + size * size * size) * (model.continuous ? 10 : 1) *
                      (model.continuous && model.f ? 20 + 2 * model.substeps : 1);
}

}  // namespace kalmanac
