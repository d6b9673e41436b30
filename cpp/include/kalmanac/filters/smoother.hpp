// The Rauch-Tung-Striebel smoother: it carries a belief back through those that the filter kept.
#pragma once

#include <vector>

#include "kalmanac/diffuse/format_1.hpp"
#include "kalmanac/diffuse/smoothed_start.hpp"
#include "kalmanac/filters/gaussian_filter.hpp"

namespace kalmanac {

// Failures go to the filter's `health`.
template <class S>
class Smoother {
  using T = typename S::Scalar;
  using E = Element<T>;
  using Unknowns = diffuse::Unknowns<E>;

 public:
  Smoother(const Kernels<T>& kernels, Moments<T>& moments, GaussianFilter<S>& filter,
           Memory<T>& memory)
      : kernels_(kernels),
        moments_(moments),
        filter_(filter),
        n_(kernels.n),
        stride_(kernels.stride),
        work_(filter.work()),
        smoothed_(Belief<T>::take(memory, n_, stride_)),
        backward_(kernels, n_, memory),
        transposed_{n_, nullptr, memory.take(n_ * stride_), nullptr, stride_, -1} {}

  // Makes room for beliefs with a diffuse start.
  void admit_diffuse(Memory<T>& memory) {
    if (room_) return;
    for (int i = 0; i < kLanes<T>; ++i) starts_.emplace_back(n_, memory);
    room_.emplace(n_, memory);
    given_ = Belief<T>::take(memory, n_, stride_);
    if (kLanes<T> == 1) given_.admit_diffuse(memory);
    G_ = memory.take(n_ * stride_);
    matrices_ = memory.take((3 * n_ + 6) * stride_);
  }

  void clear() {
    for (auto& start : starts_) start.clear();
    diffuse_ = false;
  }

  // Starts the chosen lanes from their last belief.
  void begin(const Mask<T>& lanes, const Belief<T>& last) {
    copy_where(lanes, last.data, last.head_size(), smoothed_.data);
    for (int i = 0; room_ && i < kLanes<T>; ++i) {
      if (diffuse::in_lane<T>(lanes, i)) starts_[i].clear();
    }
    last.each_start([&](int i, const Unknowns& start) {
      if (!diffuse::in_lane<T>(lanes, i)) return;
      starts_[i].begin(start, filter_.start().solve(i, start));
      add_offsets(i, start, smoothed_);
      starts_[i].finish(start, filter_.start().measure(last), i, *room_);
      diffuse_ = true;
    });
  }

  // Goes back from the next sample to the one at which `filtered` was the belief. `gain` is null,
  // or receives the columns of G, where P G' is the covariance of the next state with this one.
  template <class From>
  KALMANAC_INLINE void step(const Belief<T>& filtered, From from, T* gain = nullptr) {
    const Belief<T>& given = filtered.diffuse ? given_start(filtered) : filtered;
    const Transition<T>* fixed = moments_.fixed_transition;
    const Transition<T>& step = fixed ? *fixed : moments_.transition(given, from(), filter_.health);
    if (step.matrix_version != transposed_.matrix_version) transpose(step);
    transposed_.R = step.Q;
    transposed_.noise_version = step.noise_version;
    const Rows<T>& rows = backward_.prepare(transposed_, nullptr);
    const Mask<T> finite = filtered.diffuse ? step_with_start(filtered, rows, step.Q, gain)
                                            : kernels_.smooth(n_, smoothed_.data, filtered.data,
                                                              rows, step.Q, gain, work_);
    filter_.health.fail(!finite, Status::smoother_overflow);
    if (moments_.constrained) moments_.constrain(smoothed_.mean(), nullptr);
  }

  // These two are as for the filter.
  KALMANAC_INLINE void moments(T* mean, T* cov) {
    kernels_.moments(n_, smoothed_.data, mean, cov, work_);
    for (int i = 0; diffuse_ && cov && i < kLanes<T>; ++i) starts_[i].spread.add_to(cov, i);
  }

  void deviations(T* out) {
    kernels_.variances(n_, smoothed_.cov(), out);
    for (int i = 0; diffuse_ && i < kLanes<T>; ++i) starts_[i].spread.add_to_variances(out, i);
    for (int i = 0; i < n_; ++i) out[i] = sqrt(out[i]);
  }

 private:
  [[gnu::noinline]] void transpose(const Transition<T>& step) {
    for (int j = 0; j < n_; ++j) {
      for (int i = 0; i < n_; ++i) transposed_.Ht[j * stride_ + i] = step.F[i * stride_ + j];
    }
    transposed_.matrix_version = step.matrix_version;
  }

  void add_offsets(int i, const Unknowns& start, const Belief<T>& to) {
    const E* offsets = starts_[i].offsets(start, room_->vector);
    diffuse::add_to_lane(offsets, n_, i, to.mean());
    diffuse::add_to_lane(offsets + n_, n_, i, to.correction());
  }

  // Lane i of a matrix, or of the lower triangle of one.
  void read(const T* matrix, int i, diffuse::Matrix<E> out, bool lower = false) const {
    for (int k = 0; k < n_; ++k) {
      diffuse::read_lane(matrix + k * stride_, i, n_, out.column(k));
      if (lower) fill(out.column(k), k, E(0));
    }
  }

  // Calls visit(lane, its filtered start, its smoothed one) for the live lanes that have a start.
  template <class F>
  void each_start(const Belief<T>& filtered, F visit) {
    filtered.each_start([&](int i, const Unknowns& start) {
      if (diffuse::in_lane<T>(filter_.health.live(), i)) visit(i, start, starts_[i]);
    });
  }

  // Sets `given_`, the belief from which the ordinary step is taken: that at the smoothed mean of
  // d, or the merged one at a collapse.
  [[gnu::noinline]] const Belief<T>& given_start(const Belief<T>& filtered) {
    diffuse::Start<T>& tools = filter_.start();
    copy(filtered.data, filtered.head_size(), given_.data);
    diffuse_ = true;
    splits_ = false;
    tools.measure(filtered);
    each_start(filtered, [&](int i, const Unknowns& start, diffuse::SmoothedStart<E>& smoothed) {
      if (start[Unknowns::kFormat1] != 0) return;
      if (moments_.kept_share() != 1)
        smoothed.fade_mean(start, tools.solve(i, start), moments_.kept_share());
      if (smoothed.follows_collapse()) {
        const diffuse::Spread<E>& spread = tools.spread_of(i, start);
        smoothed.adopt(start, tools.posterior());
        if (spread.finite > 0) tools.outer.set(i, spread.B, spread.finite);
        splits_ = splits_ || spread.finite > 0;
      }
      add_offsets(i, start, given_);
    });
    tools.outer.add_to(given_.cov());
    return given_;
  }

  [[gnu::noinline]] Mask<T> step_with_start(const Belief<T>& filtered, const Rows<T>& rows,
                                            const T* Q, T* gain) {
    if constexpr (kLanes<T> == 1) {
      if (filtered.start(0)[Unknowns::kFormat1] != 0) return step_format_1(filtered, rows, Q);
    }
    diffuse::Start<T>& tools = filter_.start();
    T *next_correction = matrices_, *move = next_correction + stride_, *next_cov = move + stride_;
    copy(smoothed_.correction(), stride_, next_correction);
    if (gain) moments(nullptr, next_cov);
    const Mask<T> finite = kernels_.smooth(n_, smoothed_.data, given_.data, rows, Q, G_, work_);
    if (gain) copy(G_, n_ * stride_, gain);

    T *filtered_root = next_cov + n_ * stride_, *smoothed_root = filtered_root + (n_ + 1) * stride_;
    const T* variances = tools.measure(smoothed_);
    if (splits_) {
      kernels_.transform(n_, G_, next_correction, move);
      kernels_.root(n_, filtered.cov(), filtered_root, work_);
      kernels_.root(n_, smoothed_.cov(), smoothed_root, work_);
    }
    each_start(filtered, [&](int i, const Unknowns& start, diffuse::SmoothedStart<E>& smoothed) {
      const bool collapse = smoothed.follows_collapse();
      read(G_, i, room_->G);
      if (gain && !collapse) remember_loadings(smoothed.spread);
      smoothed.carry_back(room_->G);
      if (collapse && tools.solve(i, start).finite > 0) {
        read(filtered_root, i, room_->filtered_root, true);
        read(smoothed_root, i, room_->smoothed_root, true);
        split(i, start, move);
      } else if (!collapse && moments_.kept_share() != 1) {
        tools.outer.set(i, smoothed.fade_root(tools.solve(i, start), moments_.kept_share(), *room_),
                        n_);
      }
      if (moments_.kept_share() != 1) smoothed.stay_flat(tools.solve(i, start));
      smoothed.finish(start, variances, i, *room_);
      if (gain && !collapse) complete_gain(i, next_cov, gain);
    });
    tools.outer.add_to(smoothed_.cov());
    return finite & is_finite(S(n_).sum(smoothed_.mean()));
  }

  void split(int i, const Unknowns& start, const T* move) {
    diffuse::Start<T>& tools = filter_.start();
    E* change = room_->vector;
    diffuse::read_lane(move, i, n_, change);
    const E tolerance = sqrt(smoother_balance<T>(kernels_.factored));
    tools.outer.set(i, starts_[i].split(start, tools.posterior(), tolerance, change, *room_), n_);
    diffuse::add_to_lane(change, n_, i, smoothed_.correction());
    for (int k = 0; k < smoothed_.cov_size(); ++k) set_lane(smoothed_.cov()[k], i, E(0));
  }

  void remember_loadings(const diffuse::Spread<E>& next) {
    copy(next.B.data, n_ * next.finite, room_->joint.data);
  }

  // The start adds B B_next' to the covariance of the two states, so the gain of the whole is
  // G + (B - G B_next) B_next' P_next^-1.
  void complete_gain(int i, const T* next_cov, T* gain) {
    using Matrix = diffuse::Matrix<E>;
    const int n = n_, count = starts_[i].spread.finite;
    const auto part = [&](int k) { return Matrix{room_->joint.data + k * n * n, n}; };
    const Matrix next = part(0), excess = part(1), P = part(2), L = part(3), inverse = part(4);
    const Matrix whitened = part(5), solved = part(6), G = room_->G;
    E* d = room_->vector;
    copy(starts_[i].spread.B.data, n * count, excess.data);
    diffuse::add_product(n, n, count, G, [&](int j, int k) { return -next(j, k); }, excess);
    diffuse::read_lane(next_cov, i, n * n, P.data);
    fill(inverse.data, 3 * n * n, E(0));
    factor_ldl(n, n, P.data, L.data, d, inverse.data);  // column j of `inverse` is row j of L^-1
    for (int k = 0; k < count; ++k) {
      for (int j = 0; j < n; ++j)
        whitened(j, k) =
            d[j] > 0 ? diffuse::dot(j + 1, inverse.column(j), next.column(k)) / d[j] : 0;
    }
    diffuse::add_product(n, n, count, inverse, whitened, solved);
    diffuse::add_product(n, count, n, excess, [&](int k, int j) { return solved(j, k); }, G);
    for (int k = 0; k < n; ++k) diffuse::write_lane(G.column(k), n, i, gain + k * stride_);
  }

  Mask<T> step_format_1(const Belief<T>& filtered, const Rows<T>& rows, const T* Q) {
    const S s(n_);
    diffuse::SmoothedStart<E>& smoothed = starts_[0];
    T* next = matrices_;
    kernels_.variances(n_, smoothed_.cov(), next);
    for (int i = 0; i < n_; ++i) next[i] += s.column(Q, i)[i];
    filtered.copy_starts(given_.starts);
    diffuse::condition_format_1(s, kernels_, filter_.start().row, given_, transposed_.Ht, rows,
                                next, G_, next + stride_, work_);
    kernels_.propagate(n_, smoothed_.cov(), G_, given_.cov(), work_);
    smoothed.carry_back({G_, stride_});
    copy(smoothed.spread.B.data, n_ * smoothed.spread.finite, smoothed.C.data);
    diffuse::carry_flat_part({G_, stride_}, given_.start(0), smoothed.spread, room_->vector);
    return smooth_mean(s, smoothed_.data, filtered.data, G_, work_);
  }

  const Kernels<T>& kernels_;
  Moments<T>& moments_;
  GaussianFilter<S>& filter_;
  int n_, stride_;
  T* work_;
  Belief<T> smoothed_;  // given the start, where there is one
  Decorrelator<T> backward_;
  Observation<T> transposed_;  // the transition as a measurement

  bool diffuse_ = false;  // whether some lane's start has a part in the smoothed belief
  bool splits_ = false;   // whether some lane goes back over a collapse in this step
  std::vector<diffuse::SmoothedStart<E>> starts_;
  std::optional<diffuse::SmootherWork<E>> room_;
  Belief<T> given_{};
  T *G_ = nullptr, *matrices_ = nullptr;
};

}  // namespace kalmanac
