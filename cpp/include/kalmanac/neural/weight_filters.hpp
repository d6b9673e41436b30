// The trainers that change the weights at every sample (Scheffer's equations 11 to 17).
#pragma once

#include <memory>

#include "kalmanac/neural/recurrence.hpp"
#include "kalmanac/neural/symmetric.hpp"

namespace kalmanac {

// What a trainer works on. The network has just predicted the row, and been differentiated.
struct Lesson {
  const WeightKernels& kernels;
  Recurrence& network;
  double* weights;
  const double* y;
  const double* noise;  // R of each output

  bool measured(int j) const { return !is_nan(y[j]); }
  double error(int j) const { return network.error(j, y[j]); }
  int outputs() const { return network.shape().outputs; }

  void move(const double* direction, double length) const {
    kernels.add(network.size(), direction, 1, &length, weights);
    network.shift_weights(direction, length);
  }
};

class WeightFilter {
 public:
  virtual ~WeightFilter() = default;
  virtual void reset(double prior) = 0;
  virtual void learn(const Lesson& lesson) = 0;
  virtual void variances(double* out) = 0;
  virtual void add_variances(const double* q) = 0;
  virtual void inflate(double factor) = 0;
  virtual void exchange(Archive& archive, const std::string& name) = 0;
};

// P is block diagonal: one block for the global filter, or one a neuron for the decoupled one.
class BlockFilter : public WeightFilter {
 public:
  BlockFilter(const WeightKernels& kernels, const Perceptron& net, bool by_neuron,
              Memory<double>& memory)
      : gain_(memory.take(whole_tiles(net.weights()))) {
    const auto add = [&](int first, int n) {
      blocks_.push_back({first, SymmetricMatrix(kernels, n, memory), memory.take(whole_tiles(n)),
                         memory.take(whole_tiles(n))});
    };
    if (!by_neuron) add(0, net.weights());
    for (const auto& neuron : net.neurons()) {
      if (by_neuron) add(neuron.first, neuron.count);
    }
  }

  void reset(double prior) override {
    for (Block& block : blocks_) block.P.reset(prior);
  }

  void learn(const Lesson& lesson) override {
    for (int j = 0; j < lesson.outputs(); ++j) {
      if (!lesson.measured(j)) continue;
      double variance = lesson.noise[j];
      for (Block& block : blocks_) {
        copy(lesson.network.derivative(j) + block.first, block.P.n(), block.h);
        variance += project(block);
      }
      for (Block& block : blocks_) {
        block.P.subtract(block.Ph, 1 / variance);
        copy(block.Ph, block.P.n(), gain_ + block.first);
      }
      lesson.move(gain_, lesson.error(j) / variance);
    }
  }

  void variances(double* out) override {
    for (Block& block : blocks_) {
      block.P.refresh_diagonal();
      for (int i = 0; i < block.P.n(); ++i) *out++ = block.P.diagonal(i);
    }
  }

  void add_variances(const double* q) override {
    for (Block& block : blocks_) {
      for (int i = 0; i < block.P.n(); ++i) block.P.add_to_diagonal(i, *q++);
    }
  }

  void inflate(double factor) override {
    for (Block& block : blocks_) block.P.scale(factor);
  }

  void exchange(Archive& archive, const std::string& name) override {
    for (Block& block : blocks_) block.P.exchange(archive, name + std::to_string(block.first));
  }

 protected:
  struct Block {
    int first;
    SymmetricMatrix P;
    double *h, *Ph;
  };

  // h'Ph. If rounding has made it negative, P is raised until it is as far above zero.
  static double project(Block& block) {
    const double form = block.P.multiply(block.h, block.Ph);
    if (!(form < 0)) return form;
    double length = 0;
    for (int i = 0; i < block.P.n(); ++i) length += square(block.h[i]);
    for (int i = 0; i < block.P.n(); ++i) block.P.add_to_diagonal(i, -2 * form / length);
    return max(block.P.multiply(block.h, block.Ph), 0.0);
  }

  std::vector<Block> blocks_;
  double* gain_;
};

// Leaves each neuron's share of the row's errors in the perceptron (9).
inline void propagate_errors(const Lesson& lesson, double* room) {
  for (int j = 0; j < lesson.outputs(); ++j) room[j] = lesson.measured(j) ? lesson.error(j) : 0;
  lesson.network.net.backward(lesson.weights, room);
}

// MEKA: every neuron has a filter of its own, whose innovation is the backpropagated error.
class NeuronFilters final : public BlockFilter {
 public:
  NeuronFilters(const WeightKernels& kernels, const Perceptron& net, Memory<double>& memory)
      : BlockFilter(kernels, net, true, memory) {}

  void learn(const Lesson& lesson) override {
    propagate_errors(lesson, gain_);
    const int neurons = static_cast<int>(blocks_.size()), hidden = neurons - lesson.outputs();
    double shared_noise = 0;
    for (int j = 0; j < lesson.outputs(); ++j) shared_noise += lesson.noise[j] / lesson.outputs();
    for (int j = 0; j < neurons; ++j) {
      Block& block = blocks_[j];
      const bool seen = j < hidden || lesson.measured(j - hidden);
      lesson.network.net.local_gradient(j, seen, block.h);
      const double variance =
          project(block) + (j < hidden ? shared_noise : lesson.noise[j - hidden]);
      block.P.subtract(block.Ph, 1 / variance);
      const double length = lesson.network.net.error(j) / variance;
      for (int i = 0; i < block.P.n(); ++i) gain_[block.first + i] = block.Ph[i] * length;
    }
    lesson.move(gain_, 1);
  }
};

// The global filter with P = L D L', through the package's UD kernels.
class FactoredFilter : public WeightFilter {
 public:
  FactoredFilter(const WeightKernels& kernels, const Perceptron& net, Memory<double>& memory)
      : form_(kernels.factored(net.weights())),
        n_(net.weights()),
        memory_(memory),
        factors_(memory.take((n_ + 1) * form_.stride)),
        projection_(memory.take(whole_tiles(n_))),
        gain_(memory.take(whole_tiles(n_))) {}

  void reset(double prior) override {
    set_identity(factors_);
    fill(D(), n_, prior);
  }

  void learn(const Lesson& lesson) override {
    for (int j = 0; j < lesson.outputs(); ++j) {
      if (!lesson.measured(j)) continue;
      const double* h = lesson.network.derivative(j);
      form_.project(n_, factors_, h, projection_);
      const auto [bias, spread] = refine(lesson, j);
      form_.absorb(n_, factors_, h, projection_, lesson.noise[j] + spread, true, gain_);
      lesson.move(gain_, lesson.error(j) - bias);
    }
  }

  void variances(double* out) override { form_.variances(n_, factors_, out); }

  void add_variances(const double* q) override {
    if (!noise_) {
      set_identity(noise_ = memory_.take((n_ + 1) * form_.stride));
      work_ = memory_.take(work_size(n_, form_.stride));
    }
    copy(q, n_, noise_ + n_ * form_.stride);
    form_.propagate(n_, factors_, noise_, noise_, work_);  // Q's unit factor serves as F too
  }

  void inflate(double factor) override {
    for (int i = 0; i < n_; ++i) D()[i] *= factor;
  }

  void exchange(Archive& archive, const std::string& name) override {
    std::vector<double> packed;  // without the padding, which depends on the engine
    const auto each = [&](auto visit) {
      for (int j = 0; j <= n_; ++j) {
        for (int i = j % n_; i < n_; ++i) visit(factors_[j * form_.stride + i]);
      }
    };
    each([&](double entry) { packed.push_back(entry); });
    archive.array((name + "_factors").c_str(), packed.data(), packed.size());
    each([next = packed.data()](double& entry) mutable { entry = *next++; });
  }

 protected:
  struct Curvature {
    double bias = 0, spread = 0;
  };

  // May improve on the projection L'h, and gives what the slope leaves out.
  virtual Curvature refine(const Lesson&, int) { return {}; }

  double* D() { return factors_ + n_ * form_.stride; }

  void set_identity(double* matrix) const {
    fill(matrix, (n_ + 1) * form_.stride, 0.0);
    for (int i = 0; i < n_; ++i) matrix[i * form_.stride + i] = 1;
  }

  Kernels<double> form_;
  int n_;
  Memory<double>& memory_;
  double *factors_, *projection_, *gain_, *noise_ = nullptr, *work_ = nullptr;
};

// Sigma points at w +- sqrt(3 D_i) L_i, which is alpha^2 = 3 / n, kappa = 0 and beta = 2. They
// replace the perceptron's own derivative; the part that comes through the taps stays linear.
class UnscentedFilter final : public FactoredFilter {
 public:
  UnscentedFilter(const WeightKernels& kernels, const Perceptron& net, Memory<double>& memory)
      : FactoredFilter(kernels, net, memory), point_(memory.take(n_)) {}

 private:
  Curvature refine(const Lesson& lesson, int j) override {
    Perceptron& net = lesson.network.net;
    fill(point_, n_, 0.0);
    point_[j] = 1;
    net.forward(lesson.weights);
    net.backward(lesson.weights, point_);
    net.weight_gradient(gain_);
    const double centre = net.output()[j];
    Curvature found;
    for (int i = 0; i < n_; ++i) {
      const double reach = std::sqrt(3 * D()[i]), *column = factors_ + i * form_.stride;
      if (!(reach > 0)) continue;
      const auto at = [&](double step) {
        copy(lesson.weights, i, point_);
        for (int k = i; k < n_; ++k) point_[k] = lesson.weights[k] + step * column[k];
        net.forward(point_);
        return net.output()[j] - centre;
      };
      const double above = at(reach), below = at(-reach), bend = (above + below) / 2;
      projection_[i] += (above - below) / (2 * reach);
      for (int k = i; k < n_; ++k) projection_[i] -= column[k] * gain_[k];
      found.bias += bend / 3;
      found.spread += square(bend) / 3;
    }
    found.spread += (2 - 3.0 / max(n_, 2)) * square(found.bias);
    return found;
  }

  double* point_;
};

// Backpropagation with momentum (11), one sample at a time.
class MomentumDescent final : public WeightFilter {
 public:
  MomentumDescent(const Perceptron& net, const Tuning& tuning, Memory<double>& memory)
      : tuning_(tuning), n_(net.weights()), velocity_(memory.take(whole_tiles(n_))) {}

  void reset(double) override { fill(velocity_, n_, 0.0); }

  void learn(const Lesson& lesson) override {
    for (int i = 0; i < n_; ++i) velocity_[i] *= tuning_.momentum;
    for (int j = 0; j < lesson.outputs(); ++j) {
      if (!lesson.measured(j)) continue;
      const double share = tuning_.rate * lesson.error(j);
      lesson.kernels.add(whole_tiles(n_), lesson.network.derivative(j), 1, &share, velocity_);
    }
    lesson.move(velocity_, 1);
  }

  void variances(double* out) override { fill(out, n_, 0.0); }
  void add_variances(const double*) override {}
  void inflate(double) override {}

  void exchange(Archive& archive, const std::string& name) override {
    archive.array((name + "_velocity").c_str(), velocity_, n_);
  }

 private:
  const Tuning& tuning_;
  int n_;
  double* velocity_;
};

// Null for the trainers that need a whole record.
inline std::unique_ptr<WeightFilter> make_weight_filter(const WeightKernels& kernels,
                                                        const Perceptron& net, const Tuning& tuning,
                                                        Memory<double>& memory) {
  switch (tuning.trainer) {
    case Trainer::ekf:
    case Trainer::decoupled:
      return std::make_unique<BlockFilter>(kernels, net, tuning.trainer != Trainer::ekf, memory);
    case Trainer::meka:
      return std::make_unique<NeuronFilters>(kernels, net, memory);
    case Trainer::factored:
      return std::make_unique<FactoredFilter>(kernels, net, memory);
    case Trainer::unscented:
      return std::make_unique<UnscentedFilter>(kernels, net, memory);
    case Trainer::backprop:
      return std::make_unique<MomentumDescent>(net, tuning, memory);
    default:
      return nullptr;
  }
}

}  // namespace kalmanac
