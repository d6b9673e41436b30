// A model as plain data. The caller owns the arrays and has checked them.
#pragma once

#include "kalmanac/core/scalar.hpp"

namespace kalmanac {

// A vector or row-major matrix for each run and step. A stride of zero shares one value.
struct Source {
  const double* data = nullptr;
  Index run_stride = 0;
  Index step_stride = 0;
  Index entry_stride = 1;
  Index steps = 1;
  Index first_run = 0;  // that `data` holds

  constexpr explicit operator bool() const { return data != nullptr; }
  bool varies() const { return step_stride != 0; }

  // A step past the end gives the last one; only lanes that have finished ask for it.
  const double* at(Index run, Index step) const {
    return data + (run - first_run) * run_stride + (step < steps ? step : steps - 1) * step_stride;
  }
};

// Compiled code or a callback, for one scalar type: every array holds that type. `clock` is t, then
// dt. It writes a vector to `value`, or columns `stride` apart to `matrix`, or both.
struct Function {
  using Code = void (*)(const void* context, const void* x, const void* u, const void* params,
                        const void* clock, void* value, void* matrix, Index stride);
  Code code = nullptr;
  const void* context = nullptr;
  bool calls_back = false;
  int points = 1;  // how many x it takes at once, `stride` apart; their values follow one another

  constexpr explicit operator bool() const { return code != nullptr; }
};

// A monomial as one of its states times the rest, which is a monomial of the degree below.
struct Factor {
  int state, rest;
};

struct TermRange {
  int output, first, last;
};

struct HermiteDegree {
  int monomials;
  const Factor* factors;  // for each monomial, as many as its degree
  int outputs;            // that have terms of this degree
  const TermRange* ranges;
};

// The terms of a polynomial from degree 2 up; see HermiteSum.
struct PolynomialSpread {
  Function whole;  // the lower triangle, by columns; if set, the rest is not
  Function coefficients;
  int count = 0;
  const int* monomial = nullptr;  // of each term, among those of its degree
  int degrees = 0;
  const HermiteDegree* degree = nullptr;

  bool present() const { return whole || coefficients; }
};

// What is known of the angles among a function's outputs; see TurnCounter.
enum class Winding : std::int32_t {
  unknown,
  continuous,  // the function never wraps them
  bearing      // each is the direction of an affine vector, plus or minus some angles of the state
};

// Without `value`, `jacobian` writes the value too. That of h is written transposed.
struct DifferentiableFunction {
  Function value, jacobian;
  PolynomialSpread spread = {};
  Winding winding = Winding::unknown;

  explicit operator bool() const { return value || jacobian; }
};

struct IndexList {
  const int* index = nullptr;
  int count = 0;
};

struct FilterSpec;
struct ModelSpec;

// Some members of a mixture: one filter, over the runs of its model.
struct MemberSet {
  const ModelSpec* model;
  const FilterSpec* filter;
  Index count;
  const int* position;  // of each of its states among the mixture's
};

struct MixtureSpec {
  const MemberSet* sets = nullptr;
  int count = 0;
  const double* log_prior = nullptr;  // for each member
  const double* switching =
      nullptr;  // entry (i, j) is the chance that j follows i; null for a bank
};

enum class Integrator : std::int32_t { adaptive, rk4, stiff };

// The functions f and h, where they are given, stand in for the matrices in
// x' = F x + B u + w and y = H x + D u + v. In continuous time x' is the rate of x, and Q is a
// spectral density.
struct ModelSpec {
  int states = 0;
  int measurements = 0;
  int inputs = 0;
  Source F, B, Q, H, D, R, x0, P0;  // with no P0, every state starts diffuse
  DifferentiableFunction f, h;
  Function Q_function, R_function;
  int parameters = 0;
  Source params;
  IndexList state_angles, measurement_angles;
  const double* lower = nullptr;  // bounds on the states: both or neither
  const double* upper = nullptr;
  Integrator integrator = Integrator::adaptive;
  int substeps = 1;
  double rtol = 1e-8;
  bool uses_time = false;
  bool continuous = false;
  // R is then a spectral density, and a row of y is the signal's increment since the last sample.
  bool observed_continuously = false;
  Function signal;     // dy/dt as a function of time, in place of the increments
  bool exact = false;  // R may be singular
  bool transition_uses_input = false;
  bool observation_uses_input = false;
  // How many samples the time-varying matrices let a stream predict to, and measure.
  Index reach = std::numeric_limits<Index>::max();
  Index samples = std::numeric_limits<Index>::max();
  double dt = 1;  // between samples that have no time stamps; NaN if there is no such default
  MixtureSpec mixture = {};  // if it has sets, they stand in for the matrices and functions
  double max_step = std::numeric_limits<double>::infinity();  // of the integrator
  Function switches = {};  // of the rates' dependence on time; see BreakPoints
  int switch_count = 0;
  bool autonomous = false;        // whether it is known that no function reads t
  IndexList diffuse_states = {};  // those that start diffuse although there is a P0

  constexpr bool starts_diffuse() const { return !P0 || diffuse_states.count > 0; }
};

}  // namespace kalmanac
