// One measurement as the members of an ensemble see it.
#pragma once

#include <numeric>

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
        y_lanes_(memory.take(m)),
        present_(memory.take(m)),
        draws_(memory.take(m)),
        noise_sum_(memory.take(m * m)),
        sums_(memory.take(std::max(m, n_) * m)),
        masked_(m * m),
        L_(m * m),
        d_(m),
        inverse_(m * m),
        gain_(n_ * m),
        y_(m),
        units_(m),
        undefined_mean_(m),
        undefined_cov_(m) {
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
    y_.assign(y, y + size);
    other_ = other;
    noiseless_ = false;
    for (int j = 0; j < size; ++j) {
      y_lanes_[j] = splat<T>(y[j]);
      present_[j] = splat<T>(!is_nan(y[j]));
      units_[j] = undefined_mean_[j] = undefined_cov_[j] = 0;
    }
    fill(noise_sum_, size * size, T{});
    if (!other) return;
    for (int k = 0; k < size * size; ++k) seen_.R[k] = other->R[k];
    seen_.noise_version = --other_version_;
  }

  const T* y_in_lanes() const { return y_lanes_; }

  // For another sensor's H: finds its rows that are angles, and moves y to the side of H x.
  template <class Covariance>
  void find_angles(const ModelSpec& model, const double* x, Covariance covariance) {
    for (int j = 0; j < size; ++j) {
      const double* row = other_->H + j * n_;
      units_[j] = units_per_radian(model, row, other_->R[j * size + j], covariance);
      y_[j] -= whole_turns(y_[j] - std::inner_product(row, row + n_, x, 0.0), units_[j]);
    }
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
      if (units_[j] != 0) misfit[j] -= whole_turns(misfit[j], units_[j]);
    }
    if (observation && observation->undefined) note_undefined(*observation, weights > 0);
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

  // Writes the moments of the measurement, with NaN where they are undefined. Either may be null.
  void report(double* out_mean, double* out_cov) const {
    for (int j = 0; j < size; ++j) {
      if (out_mean) out_mean[j] = mean[j] + undefined_mean_[j];
      for (int i = 0; out_cov && i < size; ++i)
        out_cov[j * size + i] = cov[j * size + i] + undefined_cov_[i] + undefined_cov_[j];
    }
  }

  // Scores y as if the prediction were Gaussian, and applies the gate.
  Status judge(bool needs_noise) {
    const double* y = y_.data();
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
  [[gnu::noinline]] void note_undefined(const Observation<T>& observation, const Mask<T>& counted) {
    for (int j = 0; j < size; ++j) {
      if (any(counted & !is_finite(observation.mean[j])))
        undefined_mean_[j] = not_a_number<double>();
      if (any(counted & is_nan(observation.undefined[j])))
        undefined_cov_[j] = not_a_number<double>();
    }
  }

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
  T *y_lanes_, *present_, *draws_, *noise_sum_, *sums_;
  std::vector<double> masked_, L_, d_, inverse_, gain_;
  std::vector<double> y_, units_;                       // see units_per_radian
  std::vector<double> undefined_mean_, undefined_cov_;  // zero, or NaN if so for some member
  const SensorSpec* other_ = nullptr;
  Index other_version_ = -1, factorings_ = -1;
  bool noiseless_ = false;
};

}  // namespace kalmanac
