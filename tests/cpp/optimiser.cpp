// The optimiser from C++ alone: no heap, no exceptions. Also its inertia count.
#include "allocations.hpp"
#include "check.hpp"
#include "kalmanac/optimize/solver.hpp"

using namespace kalmanac;
using namespace kalmanac::optimize;

// The point of the unit disc that is nearest to (a, b).
struct Nearest final : Program {
  double a = 3, b = 4;
  const double low[2] = {-INFINITY, -INFINITY}, high[2] = {INFINITY, INFINITY}, one = 1;

  Nearest() {
    variables = 2, rows = 1;
    lower = row_lower = low, upper = high, row_upper = &one;
  }

  void values(const double* x, double* out) override {
    out[0] = square(x[0] - a) + square(x[1] - b);
    out[1] = square(x[0]) + square(x[1]);
  }

  void slopes(const double* x, const double*, double* J) override {
    J[0] = 2 * (x[0] - a), J[1] = 2 * (x[1] - b), J[2] = 2 * x[0], J[3] = 2 * x[1];
  }

  void curvature(const double*, const double*, const double*, const double* weights,
                 double* H) override {
    H[0] = H[3] = 2 * (weights[0] + weights[1]);
    H[1] = H[2] = 0;
  }
};

// L D L' has the inertia of D, whose blocks here are [0 1; 1 0], 1, -1 and 0.
void check_inertia(int seed) {
  double L[25] = {}, A[25] = {}, work[10];
  const double D[25] = {0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, -1, 0};
  for (int i = 0; i < 5; ++i) {
    for (int j = 0; j <= i; ++j)
      L[(i + seed) % 5 * 5 + j] = i == j ? 1 : 0.3 * std::sin(seed * (7 * i + j));
  }
  for (int k = 0; k < 625; ++k)
    A[k / 25] += L[k / 125 * 5 + k % 25 / 5] * D[k % 25] * L[k / 25 % 5 * 5 + k % 5];
  CHECK(count_positive(5, A, work) == 2);
}

int main() {
  for (int seed = 0; seed < 50; ++seed) check_inertia(seed);

  const long before = allocations;
  FixedMemory<double, 2000> memory;
  Nearest program;
  Settings settings;
  settings.restarts = 1;
  Solver solver(program, settings, memory);
  const double start[2] = {0, 0};
  const Solution& first = solver.solve(start);
  CHECK(first.outcome == Outcome::converged && std::abs(first.x[0] - 0.6) < 1e-7);
  CHECK(std::abs(first.multipliers[0] + 4) < 1e-6);
  program.a = 4, program.b = 3;
  const Solution& second = solver.solve_again();
  CHECK(second.outcome == Outcome::converged && std::abs(second.x[0] - 0.8) < 1e-7);
  CHECK(allocations == before);
  return failures;
}
