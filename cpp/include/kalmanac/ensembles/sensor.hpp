// One measurement as the members of an ensemble see it.
#pragma once

#include "kalmanac/drivers/jobs.hpp"
#include "kalmanac/ensembles/cloud.hpp"
#include "kalmanac/filters/decorrelator.hpp"

namespace kalmanac {

template <class T>
class EnsembleSensor {
 public:
  EnsembleSensor(Index groups, int m, Angles angles, const Kernels<T>& kernels, Memory<T>& memory)
      : size(m),
        mean(m),
        cov(m * m),
        entries(m),
        log_density(groups),
        n_(kernels.n),
        angles_(angles),
        expected_(groups, m, angles),
        misfits_(groups, m, angles),
        decorrelator_(kernels, m, memory),
        seen_(Observation<T>::take(memory, m, kernels.stride)),
        present_(memory.take(m)),
        draws_(memory.take(m)),
        noise_sum_(memory.take(m * m)),
        sums_(memory.take(std::max(m, n_) * m)),
        masked_(m * m),
        L_(m * m),
        d_(m),
        inverse_(m * m),
        gain_(n_ * m) {
    clear();
  }

  int size;
  const double* gate = nullptr;
  std::vector<double> mean, cov;  // of the measurement, with its noise
  std::vector<Entry<double>> entries;
  std::vector<T> log_density;  // of y, for each member
  double nis = 0, gaussian_loglik = 0;
  bool rejected = false;

  void clear() {
    nis = not_a_number<double>();
    rejected = false;
    for (Entry<double>& entry : entries) entry.innovation = nis;
  }

  void begin(const double* y, const SensorSpec* other) {
    y_ = y;
    other_ = other;
    noiseless_ = false;
    for (int j = 0; j < size; ++j) present_[j] = splat<T>(!is_nan(y[j]));
    fill(noise_sum_, size * size, T{});
    if (!other) return;
    for (int k = 0; k < size * size; ++k) seen_.R[k] = other->R[k];
    seen_.noise_version = --other_version_;
  }

  // Takes in one group of members x, for which the model, if it is asked, gave `observation`.
  void add_group(Index g, const T* x, const Observation<T>* observation, const T& weights,
                 bool wants_density, const RandomSource<T>& random, Index update,
                 const Bits<T>& member) {
    const int m = size;
    T *expected = expected_.group(g), *misfit = misfits_.group(g);
    for (int j = 0; j < m; ++j) {
      expected[j] =
          observation ? only_where(is_finite(observation->mean[j]), observation->mean[j]) : T{};
      for (int i = 0; !observation && i < n_; ++i) expected[j] += x[i] * other_->H[j * n_ + i];
      misfit[j] = is_nan(y_[j]) ? T{} : y_[j] - expected[j];
    }
    angles_.wrap(misfit);
    if (!other_ && observation->noise_version != seen_.noise_version) {
      copy(observation->R, m * m, seen_.R);
      seen_.noise_version = observation->noise_version;
    }
    for (int k = 0; k < m * m; ++k) noise_sum_[k] += weights * seen_.R[k];
    const Rows<T>& rows = decorrelator_.prepare(seen_, present_);
    noiseless_ = noiseless_ || decorrelator_.exact();
    if (wants_density) {
      log_density[g] = density(rows, misfit);
    } else {
      random.normals(RandomStream::member_measurement, update, m, draws_,
                     member * static_cast<std::uint64_t>((m + 1) / 2));
      perturb(rows, misfit);
    }
  }

  void summarise(const std::vector<T>& weights, double unbiased) {
    expected_.mean(weights, mean.data());
    expected_.covariance(weights, mean.data(), expected_, mean.data(), unbiased, sums_, cov.data());
    for (int k = 0; k < size * size; ++k) cov[k] += horizontal_sum(noise_sum_[k]);
  }

  // Scores y as if the prediction were Gaussian, and applies the gate.
  Status judge(const double* y, bool needs_noise) {
    const int m = size;
    if (std::any_of(y, y + m, [](double entry) { return std::isinf(entry); })) {
      return Status::infinite_measurement;
    }
    if (needs_noise && noiseless_) return Status::invalid_r;
    angles_.bring_near(y, mean.data());
    for (int j = 0; j < m; ++j) {
      for (int i = 0; i < m; ++i)
        masked_[j * m + i] = is_nan(y[i] + y[j]) ? i == j : cov[j * m + i];
    }
    factor_ldl(m, m, masked_.data(), L_.data(), d_.data(), inverse_.data());
    int freedom = 0;
    bool contradiction = false;
    nis = gaussian_loglik = 0;
    for (int j = 0; j < m; ++j) {
      Entry<double>& entry = entries[j];
      entry.innovation = y[j] - mean[j];
      entry.residual = entry.filled = is_nan(y[j]) ? 0 : entry.innovation;
      entry.variance = d_[j];
      double terms = is_nan(y[j]) ? 0 : abs(y[j]) + abs(mean[j]);
      for (int i = 0; i < j; ++i) {
        entry.residual += inverse_[j * m + i] * entries[i].filled;
        terms += abs(inverse_[j * m + i] * mean[i]);
      }
      contradiction |= d_[j] == 0 && abs(entry.residual) > kAgreement<double> * terms;
      if (is_nan(y[j]) || d_[j] == 0) continue;
      ++freedom;
      nis += entry.residual / d_[j] * entry.residual;
      gaussian_loglik -= (std::log(6.283185307179586477) + std::log(d_[j])) / 2;
    }
    gaussian_loglik -= nis / 2;
    if (contradiction) nis = infinity<double>();
    rejected = gate && nis > gate[freedom];
    if (rejected || is_finite(nis)) return Status::ok;
    return contradiction ? Status::contradiction : Status::update_overflow;
  }

  // K = C S^-1, with S^-1 = W' D^-1 W for W = L^-1.
  void find_gain(Cloud<T>& states, const double* state_mean, const std::vector<T>& weights,
                 double unbiased) {
    const int m = size;
    states.covariance(weights, state_mean, expected_, mean.data(), unbiased, sums_, gain_.data());
    for (int i = 0; i < n_; ++i) {
      double* row = gain_.data() + i * m;
      for (int j = m - 1; j >= 0; --j) {
        for (int k = 0; k < j; ++k) row[j] += inverse_[j * m + k] * row[k];
        row[j] = is_nan(y_[j]) || d_[j] == 0 ? 0 : row[j] / d_[j];
      }
      for (int k = 0; k < m; ++k) {
        for (int j = k + 1; j < m; ++j) row[k] += row[j] * inverse_[j * m + k];
      }
    }
  }

  void apply_gain(Index g, T* x) const {
    for (int i = 0; i < n_; ++i) {
      for (int j = 0; j < size; ++j) x[i] += misfits_.group(g)[j] * gain_[i * size + j];
    }
  }

 private:
  T density(const Rows<T>& rows, const T* misfit) {
    T squares{};
    if (decorrelator_.factorings() != factorings_) {
      log_scale_ = T{};
      for (int j = 0; j < size; ++j) {
        log_scale_ += present_[j] * detail::log_positive(6.283185307179586477 * rows.r[j]);
      }
      factorings_ = decorrelator_.factorings();
    }
    for (int j = 0; j < size; ++j) {
      T residual = misfit[j];
      for (int i = 0; i < j; ++i) residual += rows.inverse[j * size + i] * misfit[i];
      squares += residual / rows.r[j] * residual;
    }
    return (squares + log_scale_) * -0.5;
  }

  // misfit += v, where L^-1 v = sqrt(r) draws
  void perturb(const Rows<T>& rows, T* misfit) {
    for (int j = 0; j < size; ++j) {
      draws_[j] *= sqrt(rows.r[j]) * present_[j];
      for (int i = 0; i < j; ++i) draws_[j] -= rows.inverse[j * size + i] * draws_[i];
      misfit[j] += draws_[j];
    }
  }

  T log_scale_{};
  int n_;
  Angles angles_;
  Cloud<T> expected_, misfits_;
  Decorrelator<T> decorrelator_;
  Observation<T> seen_;  // only its R is used
  T *present_, *draws_, *noise_sum_, *sums_;
  std::vector<double> masked_, L_, d_, inverse_, gain_;
  const double* y_ = nullptr;
  const SensorSpec* other_ = nullptr;
  Index other_version_ = -1, factorings_ = -1;
  bool noiseless_ = false;
};

}  // namespace kalmanac
