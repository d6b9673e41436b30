// A feed-forward network with linear outputs, and its derivatives (Scheffer's equations 8 to 10).
//
// The weights lie neuron by neuron, layer by layer. Each neuron has one for every value of the
// layer before, then a bias; an output neuron with direct connections then has one for every input.
#pragma once

#include "kalmanac/neural/spec.hpp"

namespace kalmanac {

class Perceptron {
 public:
  struct Neuron {
    int first, count;     // its weights
    int source, sources;  // the values that feed it
  };

  explicit Perceptron(const Architecture& shape)
      : inputs_(shape.regressors()), outputs_(shape.outputs), logistic_(shape.logistic) {
    int source = 0, sources = inputs_;
    const auto add_layer = [&](int units, int extra) {
      for (int j = 0; j < units; ++j, weights_ += sources + 1 + extra) {
        neurons_.push_back({weights_, sources + 1 + extra, source, sources});
      }
      source += std::exchange(sources, units);
    };
    for (const int units : shape.hidden) add_layer(units, 0);
    hidden_ = static_cast<int>(neurons_.size());
    add_layer(outputs_, shape.direct && hidden_ > 0 ? inputs_ : 0);
    values_.resize(inputs_ + neurons_.size());
    errors_.resize(values_.size());
  }

  int weights() const { return weights_; }
  const std::vector<Neuron>& neurons() const { return neurons_; }
  double* input() { return values_.data(); }
  const double* output() const { return values_.data() + inputs_ + hidden_; }

  void forward(const double* w) {
    for (int j = 0; j < hidden_ + outputs_; ++j) {
      const Neuron& neuron = neurons_[j];
      const double* own = w + neuron.first;
      const double sum =
          dot(own, &values_[neuron.source], neuron.sources) + own[neuron.sources] +
          dot(own + neuron.sources + 1, values_.data(), neuron.count - neuron.sources - 1);
      values_[inputs_ + j] = j < hidden_ ? activate(sum) : sum;
    }
  }

  // The derivatives of seed'output at the last `forward`, by each neuron's value and each input.
  void backward(const double* w, const double* seed) {
    fill(errors_.data(), inputs_ + hidden_, 0.0);
    copy(seed, outputs_, &errors_[inputs_ + hidden_]);
    for (int j = hidden_ + outputs_ - 1; j >= 0; --j) {
      const Neuron& neuron = neurons_[j];
      const double delta = error(j) * slope(j), *own = w + neuron.first;
      if (delta == 0) continue;
      add(own, delta, neuron.sources, &errors_[neuron.source]);
      add(own + neuron.sources + 1, delta, neuron.count - neuron.sources - 1, errors_.data());
    }
  }

  double error(int neuron) const { return errors_[inputs_ + neuron]; }
  const double* input_gradient() const { return errors_.data(); }

  // The derivatives of a neuron's value by its own weights, times `factor`.
  void local_gradient(int j, double factor, double* __restrict out) const {
    const Neuron& neuron = neurons_[j];
    const double delta = factor * slope(j), *from = &values_[neuron.source];
    for (int i = 0; i < neuron.sources; ++i) *out++ = delta * from[i];
    *out++ = delta;
    for (int i = 0; i < neuron.count - neuron.sources - 1; ++i) *out++ = delta * values_[i];
  }

  // The last `backward`'s derivatives by every weight.
  void weight_gradient(double* out) const {
    for (int j = 0; j < hidden_ + outputs_; ++j) {
      local_gradient(j, error(j), out + neurons_[j].first);
    }
  }

 private:
  // tanh(v) = 2 logistic(2 v) - 1, which is twice as quick as the library's.
  double activate(double v) const {
    return logistic_ ? 1 / (1 + std::exp(-v)) : 2 / (1 + std::exp(-2 * v)) - 1;
  }

  double slope(int j) const {
    const double a = values_[inputs_ + j];
    return j >= hidden_ ? 1 : logistic_ ? a * (1 - a) : 1 - a * a;
  }

  static double dot(const double* a, const double* b, int n) {
    using Pair = Simd<double, 2>;
    Pair sum{};
    for (int i = 0; i + 1 < n; i += 2) sum += Pair::load(a + i) * Pair::load(b + i);
    return horizontal_sum(sum) + (n % 2 ? a[n - 1] * b[n - 1] : 0);
  }

  static void add(const double* __restrict a, double share, int n, double* __restrict sum) {
    for (int i = 0; i < n; ++i) sum[i] += share * a[i];
  }

  int inputs_, outputs_, hidden_ = 0, weights_ = 0;
  bool logistic_;
  std::vector<Neuron> neurons_;
  std::vector<double> values_, errors_;  // the inputs, then the neurons
};

}  // namespace kalmanac
