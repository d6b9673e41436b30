// A Program put together from parts, with finite differences for the derivatives that they lack.
#pragma once

#include "kalmanac/diff/differences.hpp"
#include "kalmanac/optimize/program.hpp"

namespace kalmanac::optimize {

// Some consecutive outputs.
class Part {
 public:
  virtual ~Part() = default;
  virtual void values(const double* x, double* values) = 0;
  // These two are called only if `order` reaches them.
  virtual void slopes(const double* x, double* J) = 0;
  virtual void curvature(const double* x, const double* weights, double* H) = 0;

  int outputs = 1;
  int order = 0;  // how many derivatives it has
  bool linear = false;
};

// The first part starts with the objective. If that has noise, it must be all of that part.
class ProgramOfParts final : public Program, VectorFunction {
 public:
  // `limits` are the lower and upper ones of x, and then of the rows.
  ProgramOfParts(int n, Part* const* parts, int count, const double* const (&limits)[4],
                 double noise, Memory<double>& memory)
      : parts_(parts),
        count_(count),
        noise_(noise),
        differences_(n, std::max(n, count_outputs()), limits[0], limits[1], memory),
        floor_(memory.take(n)),
        probed_(memory.take(n)),
        point_(memory.take(n)),
        gradient_(memory.take(n)),
        J_(memory.take(count_outputs() * n)),
        H_(memory.take(n * n)) {
    variables = n;
    rows = count_outputs() - 1;
    lower = limits[0], upper = limits[1], row_lower = limits[2], row_upper = limits[3];
    prepare();
  }

  void blur(double spread) override { spread_ = spread; }

  void prepare() override {
    fill(floor_, variables, 1.0);
    fill(probed_, variables, 1.0);
  }

  double gradient_noise(double noise, double objective) const override {
    return order_of(*parts_[0]) > 0 ? noise : noise / noisy_share(objective, 3);
  }

  void values(const double* x, double* values) override {
    for (int k = 0; k < count_; values += parts_[k++]->outputs) {
      parts_[k]->values(x, values);
      if (spread_ == 0 || parts_[k]->linear) continue;
      set_scales(x);
      differences_.smooth(select(*parts_[k], nullptr), x, spread_, values);
    }
  }

  void slopes(const double* x, const double* values, double* J) override {
    ++gradient_calls;
    if (spread_ == 0) probe_small_variables(x, values);
    set_scales(x);
    const double objective = values[0];  // a later part may have no values
    for (int k = 0; k < count_; ++k) {
      Part& part = *parts_[k];
      if (order_of(part) > 0) {
        part.slopes(x, J);
      } else {
        const double share = step_share(k, objective, 3, Differences::share(Stencil::central, 1));
        differences_.jacobian(select(part, nullptr), x, unblurred(x, values), Stencil::central,
                              share, J);
        const double excess = excess_of(k, values, J);
        if (excess > 1)
          differences_.jacobian(*this, x, values, Stencil::central, share * std::cbrt(excess), J);
      }
      values += part.outputs;
      J += part.outputs * variables;
    }
  }

  void curvature(const double* x, const double* values, const double* J, const double* weights,
                 double* H) override {
    const int n = variables;
    set_scales(x);
    fill(H, n * n, 0.0);
    for (int k = 0, first = 0; k < count_; first += parts_[k++]->outputs) {
      if (parts_[k]->linear || largest(weights + first, parts_[k]->outputs) == 0) continue;
      curvature_of(k, x, values + first, J + first * n, weights + first);
      for (int i = 0; i < n; ++i) {
        for (int j = 0; j < n; ++j) H[i * n + j] += (H_[i * n + j] + H_[j * n + i]) / 2;
      }
    }
  }

 private:
  int count_outputs() const {
    int total = 0;
    for (int k = 0; k < count_; ++k) total += parts_[k]->outputs;
    return total;
  }

  int order_of(const Part& part) const { return spread_ > 0 && !part.linear ? 0 : part.order; }

  // A small variable may be in small units. It is looked at again whenever its size has changed
  // much.
  void probe_small_variables(const double* x, const double* values) {
    for (int j = 0; j < variables; ++j) {
      const double size = max(abs(x[j]), 1e-30);
      if (size > probed_[j] / 100 && size < probed_[j] * 100) continue;
      floor_[j] = 1;
      probed_[j] = size;
      for (int k = 0, first = 0; k < count_ && size < 1; first += parts_[k++]->outputs) {
        if (parts_[k]->order > 0 || (k == 0 && noise_ > 0)) continue;
        floor_[j] = std::min(
            floor_[j], differences_.find_scale(select(*parts_[k], nullptr), x, values + first, j));
      }
    }
  }

  void set_scales(const double* x) {
    for (int j = 0; j < variables; ++j) differences_.scale[j] = max(abs(x[j]), floor_[j]);
  }

  // The relative noise takes the place of eps.
  double noisy_share(double size, int root) const {
    return std::pow(std::clamp(noise_ / max(1.0, abs(size)), kEpsilon<double>, 0.01), 1.0 / root);
  }

  double step_share(int k, double size, int root, double usual) const {
    return max(spread_, k == 0 && noise_ > 0 ? noisy_share(size, root) : usual);
  }

  // A value that dwarfs its changes is rounded too coarsely for the usual steps, which would find
  // no slope and pass the point as a solution. This is how many times too coarsely, or 1.
  double excess_of(int k, const double* values, const double* J) const {
    double excess = 1;
    for (int i = 0; i < parts_[k]->outputs && spread_ == 0 && (k > 0 || noise_ == 0); ++i) {
      double change = 1;
      for (int j = 0; j < variables; ++j)
        change = max(change, abs(J[i * variables + j]) * differences_.scale[j]);
      excess = max(excess, abs(values[i]) / change);
    }
    return excess > 1e4 ? excess : 1;
  }

  const double* unblurred(const double* x, const double* values) {
    if (spread_ > 0) part_->values(x, J_);
    return spread_ > 0 ? J_ : values;
  }

  void curvature_of(int k, const double* x, const double* values, const double* J,
                    const double* weights) {
    Part& part = *parts_[k];
    const bool noisy = k == 0 && noise_ > 0;
    if (order_of(part) == 2) return part.curvature(x, weights, H_);
    if (k == 0) gradient_calls += variables * (noisy && order_of(part) == 1 ? 2 : 1);
    if (order_of(part) == 0) {
      const double usual =
          Differences::share(Stencil::central, 2) * std::sqrt(std::sqrt(excess_of(k, values, J)));
      const double share = step_share(k, values[0], 4, usual);
      VectorFunction& function = select(part, nullptr);
      return differences_.hessian(function, x, unblurred(x, values), weights, Stencil::central,
                                  share, H_);
    }
    VectorFunction& function = select(part, weights);
    weigh(J, gradient_);
    const double share = step_share(k, largest(gradient_, variables) / abs(weights[0]), 3,
                                    Differences::share(Stencil::forward, 1));
    differences_.jacobian(function, x, gradient_, noisy ? Stencil::central : Stencil::forward,
                          share, H_);
  }

  // What is differenced: the part's values or, given weights, the gradient of their weighted sum.
  VectorFunction& select(Part& part, const double* weights) {
    part_ = &part;
    weights_ = weights;
    outputs = weights ? variables : part.outputs;
    return *this;
  }

  void weigh(const double* J, double* gradient) const {
    fill(gradient, variables, 0.0);
    for (int i = 0; i < part_->outputs; ++i)
      add_multiple(weights_[i], J + i * variables, variables, gradient);
  }

  void evaluate(const double* centre, const Probe* probes, int count, double* values) override {
    for (const Probe* probe = probes; probe < probes + count; ++probe, values += outputs) {
      copy(centre, variables, point_);
      point_[probe->i] = probe->x_i;
      point_[probe->j] = probe->x_j;
      weights_ ? part_->slopes(point_, J_) : part_->values(point_, values);
      if (weights_) weigh(J_, values);
    }
  }

  Part* const* parts_;
  int count_;
  double noise_, spread_ = 0;
  Differences differences_;
  double *floor_, *probed_, *point_, *gradient_, *J_, *H_;
  Part* part_ = nullptr;
  const double* weights_ = nullptr;
};

}  // namespace kalmanac::optimize
