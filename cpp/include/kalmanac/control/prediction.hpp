// How a controller sees its plant: from a model and its observer, or from a network.
//
// A measurement is taken just before the move, so any direct term sees the input before it. Each
// kind adds what its model has lately been getting wrong to every step ahead. At a steady state the
// prediction is then exact, which leaves no offset.
#pragma once

#include <memory>

#include "kalmanac/control/controller.hpp"
#include "kalmanac/neural/ensemble.hpp"
#include "kalmanac/optimize/program.hpp"

namespace kalmanac::control {

// The inputs over a horizon. The manipulated ones are free for `moves` steps and then held.
struct Horizon {
  int steps, moves;
  std::vector<int> manipulated, disturbances;  // positions among the model's inputs

  int width() const { return static_cast<int>(manipulated.size() + disturbances.size()); }
  int variables() const { return moves * static_cast<int>(manipulated.size()); }
  int variable(int step, int i) const {
    return std::min(step, moves - 1) * static_cast<int>(manipulated.size()) + i;
  }
  // How many variables can have acted by the end of a step.
  int reach(int step) const { return variable(step, static_cast<int>(manipulated.size())); }

  void join(const double* move, const double* disturbance, double* u) const {
    for (const int at : manipulated) u[at] = *move++;
    for (const int at : disturbances) u[at] = *disturbance++;
  }
};

class Prediction {
 public:
  virtual ~Prediction() = default;

  // Each returns false if the arithmetic failed. `u` is the input that is still acting.
  virtual bool observe(const double* y, const double* u) = 0;
  virtual bool apply(const double* u) = 0;
  // From a row of U for each step, writes the outputs after it, and a row of S for each with its
  // derivatives by the variables. Angles come out on the side of their set points.
  virtual bool look_ahead(const double* U, const Timetable& setpoints, double* Y, double* S) = 0;

  virtual bool ready() const = 0;
  virtual void exchange(Archive& archive) = 0;
};

class ModelPrediction final : public Prediction {
 public:
  // The state of `dynamics` is that of the observer, followed by the inputs.
  ModelPrediction(const Horizon& horizon, const ModelSpec& model, std::unique_ptr<Stream> observer,
                  std::unique_ptr<Dynamics> dynamics, double offset_gain)
      : horizon_(horizon),
        n_(model.states),
        size_(n_ + horizon.width()),
        p_(model.measurements),
        dt_(model.dt),
        gain_(offset_gain),
        angles_(model.state_angles),
        observer_(std::move(observer)),
        dynamics_(std::move(dynamics)),
        state_(size_),
        expected_(size_, not_a_number<double>()),
        z_(size_),
        next_(size_),
        drift_(n_),
        offset_(p_),
        seen_(p_),
        F_(size_ * size_),
        H_(p_ * size_),
        slopes_(size_ * horizon.variables()),
        next_slopes_(slopes_) {
    const StreamReport now = observer_->report();
    sample_ = now.sample, t_ = now.t;
  }

  bool observe(const double* y, const double* u) override {
    const bool updated = observer_->update(y, u, nullptr) == Status::ok;
    observer_->moments(state_.data(), nullptr);
    std::copy_n(u, horizon_.width(), state_.begin() + n_);
    if (!updated || gain_ == 0) return updated;
    if (dynamics_->measure(point(state_, 0), seen_.data(), nullptr, y) != Status::ok) return false;
    if (observer_->rejected() || std::all_of(y, y + p_, is_nan<double>)) return true;
    for (int j = 0; j < p_; ++j) follow(offset_[j], y[j] - seen_[j]);
    for (int i = 0; i < n_; ++i) z_[i] = state_[i] - expected_[i];
    for (int k = 0; k < angles_.count; ++k)
      z_[angles_.index[k]] = std::remainder(z_[angles_.index[k]], 2 * M_PI);
    for (int i = 0; i < n_; ++i) follow(drift_[i], z_[i]);
    return true;
  }

  bool apply(const double* u) override {
    std::copy_n(u, horizon_.width(), state_.begin() + n_);
    if (gain_ > 0 &&
        dynamics_->advance(point(state_, 0), expected_.data(), nullptr) != Status::ok) {
      std::fill(expected_.begin(), expected_.end(), not_a_number<double>());
    }
    if (observer_->predict(u, not_a_number<double>()) != Status::ok) return false;
    ++sample_, t_ += dt_;
    return true;
  }

  bool look_ahead(const double* U, const Timetable& setpoints, double* Y, double* S) override {
    const int count = horizon_.variables(), width = horizon_.width();
    z_ = state_;
    std::fill(slopes_.begin(), slopes_.end(), 0.0);
    for (int k = 0; k < horizon_.steps; ++k, Y += p_, S += p_ * count) {
      std::copy_n(U + k * width, width, z_.begin() + n_);
      std::fill(slopes_.begin() + n_ * count, slopes_.end(), 0.0);
      for (std::size_t i = 0; i < horizon_.manipulated.size(); ++i) {
        slopes_[(n_ + horizon_.manipulated[i]) * count + horizon_.variable(k, i)] = 1;
      }
      if (dynamics_->advance(point(z_, k), next_.data(), F_.data()) != Status::ok) return false;
      for (int i = 0; i < n_; ++i) z_[i] = next_[i] + drift_[i];
      chain(F_.data(), n_, k, next_slopes_.data());
      std::copy_n(next_slopes_.begin(), n_ * count, slopes_.begin());
      const double* near = setpoints.row(k + 1);
      if (dynamics_->measure(point(z_, k + 1), Y, H_.data(), near) != Status::ok) return false;
      for (int j = 0; j < p_; ++j) Y[j] += offset_[j];
      chain(H_.data(), p_, k, S);
    }
    return true;
  }

  bool ready() const override { return true; }
  Vector state() const { return {state_.begin(), state_.begin() + n_}; }

  void exchange(Archive& archive) override {
    archive.array("model_state", state_.data(), size_);
    archive.array("model_expected", expected_.data(), size_);
    archive.array("model_drift", drift_.data(), n_);
    archive.array("model_offset", offset_.data(), p_);
    archive.number("model_sample", sample_);
    archive.number("model_t", t_);
    archive.require(observer_->exchange(archive.saved(), archive.loading()));
  }

 private:
  Dynamics::Point point(const Vector& z, int ahead) const {
    return {z.data(), nullptr, sample_ + ahead, t_ + ahead * dt_};
  }

  void follow(double& average, double latest) const {
    if (is_finite(latest)) average += gain_ * (latest - average);
  }

  // out = matrix * slopes_
  void chain(const double* matrix, int rows, int step, double* out) const {
    const int count = horizon_.variables();
    fill(out, rows * count, 0.0);
    for (int i = 0; i < rows; ++i) {
      for (int l = 0; l < size_; ++l) {
        const double entry = matrix[i * size_ + l];
        if (entry == 0) continue;
        optimize::add_multiple(entry, &slopes_[l * count], horizon_.reach(step), out + i * count);
      }
    }
  }

  const Horizon horizon_;
  int n_, size_, p_;
  double dt_, gain_, t_;
  Index sample_;
  IndexList angles_;
  std::unique_ptr<Stream> observer_;
  std::unique_ptr<Dynamics> dynamics_;
  Vector state_, expected_, z_, next_, drift_, offset_, seen_, F_, H_, slopes_, next_slopes_;
};

// It predicts with the first member.
class NetworkPrediction final : public Prediction {
 public:
  NetworkPrediction(const Horizon& horizon, NetworkEnsemble& networks, double offset_gain)
      : horizon_(horizon),
        networks_(networks),
        p_(networks.shape.outputs),
        gain_(offset_gain),
        ahead_(networks.members[0]->kernels, networks.shape, networks.scaling, memory_),
        bias_(p_),
        seen_(p_),
        own_(horizon.steps * p_ * horizon.variables()) {}

  bool observe(const double* y, const double* u) override {
    taken_ = false;
    if (!ready() && std::any_of(y, y + p_, is_nan<double>)) return true;
    const bool filled = networks_.rows() >= networks_.shape.memory();
    if (!(taken_ = networks_.step(u, y, seen_.data()))) return false;
    for (int j = 0; j < p_ && filled; ++j) {
      if (!is_nan(y[j])) bias_[j] += gain_ * (y[j] - seen_[j] - bias_[j]);
    }
    return true;
  }

  bool apply(const double* u) override {
    if (taken_) networks_.amend_input(u);
    return true;
  }

  bool look_ahead(const double* U, const Timetable&, double* Y, double* S) override {
    const Trainee& member = *networks_.members[0];
    const int count = horizon_.variables();
    ahead_.taps = member.network.taps;
    for (int k = 0; k < horizon_.steps; ++k, U += horizon_.width()) {
      ahead_.set_input(1, U);
      ahead_.predict(member.weights, U);
      for (int j = 0; j < p_; ++j, S += count) {
        ahead_.taps.outputs[j] += bias_[j] / ahead_.output_scale(j);
        *Y++ = ahead_.output(j);
        const double* own = differentiate(member.weights, k, j);
        const bool summed = networks_.shape.integrating && k > 0;
        for (int v = 0; v < count; ++v) {
          S[v] = ahead_.output_scale(j) * own[v] + (summed ? S[v - p_ * count] : 0);
        }
      }
      ahead_.advance();
    }
    return true;
  }

  bool ready() const override { return networks_.rows() > 0; }

  // The deviation of an output's one-step error.
  double noise(int j) const {
    return std::sqrt(networks_.members[0]->noise[j]) * ahead_.output_scale(j);
  }

  // The network itself is saved apart, and a new controller starts it on a new recording.
  void exchange(Archive& archive) override {
    archive.array("bias", bias_.data(), p_);
    networks_.exchange_position(archive);
  }

 private:
  // The standardised output j after step k, by the variables (Scheffer's 3.6).
  const double* differentiate(const double* weights, int k, int j) {
    const Architecture& shape = networks_.shape;
    const int count = horizon_.variables();
    std::fill(seen_.begin(), seen_.end(), 0.0);
    seen_[j] = 1;
    ahead_.net.backward(weights, seen_.data());
    const double* gradient = ahead_.net.input_gradient();
    double* own = &own_[(k * p_ + j) * count];
    fill(own, count, 0.0);
    for (int tap = 0; tap < std::min(shape.output_lags, k) * p_; ++tap) {
      const double* earlier = &own_[((k - 1 - tap / p_) * p_ + tap % p_) * count];
      optimize::add_multiple(gradient[tap], earlier, horizon_.reach(k), own);
    }
    gradient += shape.fed_back();
    for (int lag = !shape.feedthrough; lag <= std::min(shape.input_lags, k + 1); ++lag) {
      for (std::size_t i = 0; i < horizon_.manipulated.size(); ++i) {
        const int at = horizon_.manipulated[i];
        own[horizon_.variable(k - max(lag - 1, 0), i)] += gradient[at] / ahead_.input_scale(at);
      }
      gradient += shape.inputs;
    }
    return own;
  }

  HeapMemory<double> memory_;
  const Horizon horizon_;
  NetworkEnsemble& networks_;
  int p_;
  double gain_;
  bool taken_ = false;
  Recurrence ahead_;
  Vector bias_, seen_, own_;
};

}  // namespace kalmanac::control
