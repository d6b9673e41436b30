// Times single steps of exported filters, and of a textbook filter in fixed-size Eigen.
// Each line is a name, then nanoseconds: back to back, and the median, 99th and 99.9th percentiles.
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <random>
#include <vector>

#include "attitude_kf.hpp"
#include "joseph_kf.hpp"
#include "ud_kf.hpp"

using Clock = std::chrono::steady_clock;
constexpr int kSteps = 200000;

void step_by_hand(const double* y);
const double* mean_by_hand();

template <class Step>
[[gnu::noinline]] void call(Step& step, const double* y) {
  step(y);
  asm volatile("" ::: "memory");
}

double nanoseconds_since(Clock::time_point start) {
  return std::chrono::duration<double, std::nano>(Clock::now() - start).count();
}

template <class Step>
void measure(const char* name, const std::vector<double>& rows, Step step) {
  const auto start = Clock::now();
  for (int k = 0; k < kSteps; ++k) call(step, &rows[3 * k]);
  const double mean = nanoseconds_since(start) / kSteps;
  std::vector<double> each(kSteps);
  for (int k = 0; k < kSteps; ++k) {
    const auto before = Clock::now();
    call(step, &rows[3 * k]);
    each[k] = nanoseconds_since(before);
  }
  std::sort(each.begin(), each.end());
  std::printf("%s,%g,%g,%g,%g\n", name, mean, each[kSteps / 2], each[kSteps / 100 * 99],
              each[kSteps / 1000 * 999]);
}

int main() {
  std::mt19937_64 generator;
  std::normal_distribution<double> normal(0, 0.2);
  std::vector<double> rows(3 * kSteps);
  for (std::size_t i = 0; i < rows.size(); ++i)
    rows[i] = normal(generator) + (i % 3 == 2 ? 9.81 : 0);
  ud_kf_model::Filter<> ud;
  joseph_kf_model::Filter<> joseph;
  attitude_kf_model::Filter<> attitude;
  const double rates[3] = {};
  int failures = 0;
  for (int round = 0; round < 9; ++round) {
    measure("the clock alone", rows, [](const double*) {});
    measure("Eigen by hand", rows, [&](const double* y) { step_by_hand(y); });
    measure("exported ud", rows,
            [&](const double* y) { failures += ud.step(y) != kalmanac::Status::ok; });
    measure("exported joseph", rows,
            [&](const double* y) { failures += joseph.step(y) != kalmanac::Status::ok; });
    measure("exported attitude EKF", rows,
            [&](const double* y) { failures += attitude.step(y, rates) != kalmanac::Status::ok; });
  }
  for (int i = 0; i < 4; ++i) {
    for (const double* mean : {ud.mean(), joseph.mean()})
      failures += !(std::abs(mean[i] - mean_by_hand()[i]) < 1e-9);
  }
  return failures > 0;
}
