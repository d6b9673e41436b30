// First and second derivatives by finite differences, from points that stay inside bounds.
//
// Each variable has a Parabola, with offsets a and b. A mixed derivative comes from the corners
// (a_i, a_j) and (b_i, b_j).
#pragma once

#include <algorithm>

#include "kalmanac/core/memory.hpp"
#include "kalmanac/diff/parabola.hpp"

namespace kalmanac {

// A point that differs from the centre in one entry, or two.
struct Probe {
  int i, j;
  double x_i, x_j;
};

class VectorFunction {
 public:
  // Writes the `outputs` values of each probe, one probe after another.
  virtual void evaluate(const double* centre, const Probe* probes, int count, double* values) = 0;

  int outputs = 1;

 protected:
  ~VectorFunction() = default;
};

enum class Stencil : std::int32_t { forward, central, richardson };

// A variable whose bounds meet cannot be moved, and its derivatives are NaN.
class Differences {
 public:
  Differences(int n, int most_outputs, const double* lower, const double* upper,
              Memory<double>& memory)
      : scale(memory.take(n)),
        n_(n),
        lower_(lower),
        upper_(upper),
        curves_(memory.take_as<Parabola<double>>(n)),
        axis_(memory.take(2 * n)),
        values_(memory.take(std::max(2 * n, kBatch) * most_outputs)),
        probes_(memory.take_as<Probe>(std::max(2 * n, kBatch))) {}

  // For each variable, the distance over which the function is smooth. Steps are shares of it.
  double* scale;

  // The shares that balance truncation against rounding: eps^(1/2), eps^(1/3) and eps^(1/4).
  static double share(Stencil stencil, int order) {
    if (stencil == Stencil::richardson) return 0x1p-8;
    constexpr double kShares[] = {1.4901161193847656e-8, 6.055454452393343e-6, 0x1p-13};
    return kShares[order - 1 + (stencil == Stencil::central)];
  }

  // The scale of variable j: max(1, |x_j|), or less if a third difference shows that the function
  // bends sooner. It probes away from zero, where logarithms and roots end.
  double find_scale(VectorFunction& f, const double* x, const double* value, int j) {
    const double usual = std::max(1.0, abs(x[j])), above = upper_[j] - x[j],
                 below = x[j] - lower_[j];
    double trial = usual;
    for (int level = 0; level < 9 && above + below > 0; ++level) {
      const double step = std::min(1e-3 * trial, (above + below) / 8);
      const bool rises = x[j] >= 0 ? 3 * step < above : 3 * step >= below;
      const double offset = (x[j] + (rises ? step : -step)) - x[j];
      if (abs(offset) < 0x1p-36 * abs(x[j])) break;
      for (int k = 0; k < 3; ++k) probes_[k] = along(j, x[j] + (k + 1) * offset);
      f.evaluate(x, probes_, 3, values_);
      bool smooth = true, moved = false;
      for (int i = 0, m = f.outputs; i < m; ++i) {
        const double d1 = values_[i] - value[i], d2 = values_[m + i] - values_[i];
        const double d3 = values_[2 * m + i] - values_[m + i], size = abs(d1) + abs(d2 - d1);
        const double rounding = 16 * kEpsilon<double> * abs(value[i]);
        smooth = smooth && abs(d3 - 2 * d2 + d1) <= 1e-3 * size + rounding;
        moved = moved || size > 1e3 * rounding;
      }
      if (smooth && (moved || level == 0)) return trial;
      trial = level == 3 && x[j] != 0 ? std::min(0.03 * trial, abs(x[j])) : 0.03 * trial;
    }
    return usual;
  }

  // Writes the row-major (outputs, n) Jacobian, with steps of `step_share` times the scales.
  void jacobian(VectorFunction& f, const double* x, const double* value, Stencil stencil,
                double step_share, double* J) {
    choose_offsets(x, stencil, step_share, 1);
    first_derivatives(f, x, value, stencil, J);
  }

  // Writes the Hessian of the outputs' weighted sum.
  void hessian(VectorFunction& f, const double* x, const double* value, const double* weights,
               Stencil stencil, double step_share, double* H) {
    choose_offsets(x, stencil, step_share, 1);
    second_derivatives(f, x, value, weights, stencil, H);
  }

  // The mean of the outputs over x ~ N(centre, diag(step^2 / 3)), from the 2 n + 1 sigma points.
  void smooth(VectorFunction& f, const double* x, double step_share, double* value) {
    choose_offsets(x, Stencil::central, step_share, 1);
    probe_axes(f, x, 2);
    for (int i = 0; i < f.outputs; ++i) {
      const double *at = values_ + i, centre = value[i];
      for (int j = 0; j < n_; ++j) {
        if (a(j) == 0) continue;
        value[i] += curves_[j].bend(at[0] - centre, at[f.outputs] - centre) * a(j) * a(j) / 6;
        at += 2 * f.outputs;
      }
    }
  }

  // Richardson's extrapolation from three halving steps, for a Jacobian or, given `weights`, a
  // Hessian. `work` has three times as many entries as `result`. The error is the last correction
  // plus a bound on the rounding.
  void extrapolate(VectorFunction& f, const double* x, const double* value, const double* weights,
                   double* work, double* result, double* error) {
    const int rows = weights ? n_ : f.outputs, size = rows * n_;
    for (int level = 0; level < 3; ++level) {
      choose_offsets(x, Stencil::central, share(Stencil::richardson, 0), 1.0 / (1 << level));
      double* out = work + level * size;
      weights ? second_derivatives(f, x, value, weights, Stencil::central, out)
              : first_derivatives(f, x, value, Stencil::central, out);
    }
    for (int i = 0; i < rows; ++i) {
      for (int j = 0, k = i * n_; j < n_; ++j, ++k) {
        // The errors go as h^2 and h^4, unless the stencil is one-sided.
        const bool centred = a(j) * b(j) < 0 && (!weights || a(i) * b(i) < 0);
        const double first = centred || !weights ? 4 : 2, second = centred ? 16 : 2 * first;
        const double coarse = work[size + k] + (work[size + k] - work[k]) / (first - 1);
        const double fine =
            work[2 * size + k] + (work[2 * size + k] - work[size + k]) / (first - 1);
        result[k] = fine + (fine - coarse) / (second - 1);
        const double slope = abs(weights ? steepest_ : result[k] * x[j]);
        const double rounding = kEpsilon<double> * (abs(value[weights ? 0 : i]) + slope);
        error[k] = abs(result[k] - fine) +
                   (centred ? 4 : 32) * rounding / abs(a(j) * (weights ? a(i) / 2 : 1));
      }
    }
  }

 private:
  static Probe along(int j, double x_j) { return {j, j, x_j, x_j}; }

  void choose_offsets(const double* x, Stencil stencil, double step_share, double shortening) {
    for (int j = 0; j < n_; ++j) {
      curves_[j] = Parabola<double>::around(x[j], step_share * scale[j], lower_[j], upper_[j],
                                            stencil == Stencil::forward, shortening);
    }
  }

  double a(int j) const { return curves_[j].a; }
  double b(int j) const { return curves_[j].b; }

  // Evaluates one or two points for each variable that can move.
  void probe_axes(VectorFunction& f, const double* x, int each) {
    int count = 0;
    for (int j = 0; j < n_; ++j) {
      if (a(j) == 0) continue;
      probes_[count++] = along(j, x[j] + a(j));
      if (each == 2) probes_[count++] = along(j, x[j] + b(j));
    }
    f.evaluate(x, probes_, count, values_);
  }

  void first_derivatives(VectorFunction& f, const double* x, const double* value, Stencil stencil,
                         double* J) {
    const int m = f.outputs, each = stencil == Stencil::forward ? 1 : 2;
    probe_axes(f, x, each);
    const double* at = values_;
    for (int j = 0; j < n_; ++j) {
      const double weight_a = curves_[j].weight_a(), weight_b = curves_[j].weight_b();
      for (int i = 0; i < m; ++i) {
        J[i * n_ + j] = a(j) == 0 ? not_a_number<double>()
                        : each == 1
                            ? (at[i] - value[i]) / a(j)
                            : weight_a * (at[i] - value[i]) + weight_b * (at[m + i] - value[i]);
      }
      at += a(j) == 0 ? 0 : each * m;
    }
  }

  void second_derivatives(VectorFunction& f, const double* x, const double* value,
                          const double* weights, Stencil stencil, double* H) {
    const double* at = values_;
    const auto rise = [&] {
      double sum = 0;
      for (int k = 0; k < f.outputs; ++k) sum += weights[k] * (*at++ - value[k]);
      return sum;
    };
    fill(H, n_ * n_, not_a_number<double>());
    probe_axes(f, x, 2);
    steepest_ = 0;
    for (int j = 0; j < n_; ++j) {
      if (a(j) == 0) continue;
      for (int k : {0, 1}) axis_[2 * j + k] = rise();
      H[j * n_ + j] = curves_[j].bend(axis_[2 * j], axis_[2 * j + 1]);
      steepest_ += abs(axis_[2 * j] / a(j) * x[j]);
    }
    const bool both = stencil != Stencil::forward;
    int count = 0;
    const auto flush = [&] {
      f.evaluate(x, probes_, count, values_);
      at = values_;
      for (int k = 0; k < count; k += both ? 2 : 1) {
        const int i = probes_[k].i, j = probes_[k].j;
        double mixed = (rise() - axis_[2 * i] - axis_[2 * j]) / (a(i) * a(j));
        if (both)
          mixed = (mixed + (rise() - axis_[2 * i + 1] - axis_[2 * j + 1]) / (b(i) * b(j))) / 2;
        H[i * n_ + j] = H[j * n_ + i] = mixed;
      }
      count = 0;
    };
    for (int i = 1; i < n_; ++i) {
      for (int j = 0; j < i && a(i) != 0; ++j) {
        if (a(j) == 0) continue;
        probes_[count++] = {i, j, x[i] + a(i), x[j] + a(j)};
        if (both) probes_[count++] = {i, j, x[i] + b(i), x[j] + b(j)};
        if (count == kBatch) flush();
      }
    }
    flush();
  }

  static constexpr int kBatch = 64;  // corners at a time, which fills any number of lanes

  int n_;
  const double *lower_, *upper_;
  Parabola<double>* curves_;
  double *axis_, *values_;
  Probe* probes_;
  double steepest_ = 0;  // sum |x_j df/dx_j|, which is how much the rounding of x moves f
};

}  // namespace kalmanac
