// A streaming filter of fixed size, in float or double, with no heap, exceptions or RTTI.
#pragma once

#include "kalmanac/drivers/clock.hpp"
#include "kalmanac/embedded/direct_step.hpp"
#include "kalmanac/forms/joseph.hpp"
#include "kalmanac/models/continuous.hpp"
#include "kalmanac/models/continuous_linear.hpp"
#include "kalmanac/models/polynomial.hpp"

namespace kalmanac::embedded {

struct Specs {
  ModelSpec model;
  FilterSpec filter;
};

template <class Model, class T>
constexpr Specs specs_of() {
  Specs specs;
  specs.model.states = Model::kStates;
  specs.model.measurements = Model::kMeasurements;
  specs.model.inputs = Model::kInputs;
  specs.model.parameters = Model::kParameters;
  specs.model.continuous = Model::kContinuous;
  specs.filter.method = Model::kMethod;
  Model::template describe<T>(specs.model, specs.filter);
  return specs;
}

// Zero where there are no SIMD registers.
inline constexpr int kRegisterDoubles = kDoublesInRegister > 1 ? kDoublesInRegister : 0;

// Up to eight states are unrolled; more would only fill the flash. A column that fills whole SIMD
// registers is held in them.
template <class T, int N, int W = kRegisterDoubles == 4 && N % 4 == 0 ? 4 : 2>
using ShapeFor =
    Shape<T, N <= 8 ? N : kDynamic,
          std::conditional_t<sizeof(T) == 8 && kRegisterDoubles != 0 && N % 2 == 0 && N <= 8,
                             Simd<double, W>, T>>;

// The moments of a model given by functions, with the linearisers of its method.
template <class Model, class S, class T = typename S::Scalar>
class FunctionParts {
 public:
  FunctionParts(const Specs& specs, const Kernels<T>& kernels, Memory<T>& memory)
      : moments(specs.model, specs.filter, kernels, memory),
        f_(make(specs, moments.f_mapping(), memory)),
        h_(make(specs, moments.h_mapping(), memory)) {
    moments.attach(&f_, specs.model.h ? &h_ : nullptr);
  }

  std::conditional_t<Model::kContinuous, ContinuousMoments<T>, NonlinearMoments<T>> moments;

 private:
  auto make(const Specs& specs, const Mapping& mapping, Memory<T>& memory) {
    if constexpr (Model::kMethod == Method::sigma_points) {
      return SigmaLineariser<T, S::kSize>(specs.model, specs.filter.sigma, mapping, moments.call,
                                          memory);
    } else if constexpr (Model::kMethod == Method::polynomial) {
      return PolynomialLineariser<Shape<T>>(Model::kStates, mapping, moments.call, memory);
    } else {
      return TangentLineariser<T>(specs.model, mapping, moments.call, memory);
    }
  }

  std::conditional_t<Model::kMethod == Method::sigma_points, SigmaLineariser<T, S::kSize>,
                     std::conditional_t<Model::kMethod == Method::polynomial,
                                        PolynomialLineariser<Shape<T>>, TangentLineariser<T>>>
      f_, h_;
};

template <class Model, class T>
struct MatrixParts {
  MatrixParts(const Specs& specs, const Kernels<T>& kernels, Memory<T>& memory)
      : moments(specs.model, kernels, memory) {}

  std::conditional_t<Model::kContinuous, ContinuousLinearMoments<T>, LinearMoments<T>> moments;
};

// The calls mean what they do in Python. In y, NaN is missing. A null u keeps the last one, and a
// NaN dt is the model's own. A call that does not return Status::ok has changed nothing.
template <class Model, class T = double>
class Filter {
  static constexpr int n = Model::kStates, m = Model::kMeasurements;
  static constexpr Specs kSpecs = specs_of<Model, T>();
  static constexpr T kUsual = std::numeric_limits<T>::quiet_NaN();
  static constexpr bool kDiffuse = kSpecs.model.starts_diffuse();
  using Form = typename Model::Form;
  // Entry by entry, a step skips each zero of constant matrices.
  using S = std::conditional_t<n <= 8 && Constants<Model, T>::suffice_for(kSpecs.model),
                               Shape<T, n>, ShapeFor<T, n>>;
  using Call = StreamClock::Call;

 public:
  Filter()
      : kernels_(make_kernels<Form, S, S, false>(n)),
        parts_(kSpecs, kernels_, memory_),
        filter_(kernels_, parts_.moments, kSpecs.model.exact, memory_),
        channel_(kernels_, m, kSpecs.filter.gate, memory_),
        saved_(Belief<T>::take(memory_, n, n)) {
    if constexpr (kDiffuse) {
      filter_.admit_diffuse(memory_, Model::kLinear, kSpecs.filter.gate != nullptr);
      saved_.admit_diffuse(memory_);
    }
    reset();
  }

  Filter(const Filter&) = delete;  // its parts point into one another
  Filter& operator=(const Filter&) = delete;

  // Back to the model's prior and parameters.
  void reset() {
    filter_.begin({});
    channel_.clear();
    channel_.rejected = false;
    clock_ = {};
    publish();
  }

  // Predicts over dt with the previous row's u, unless this is the first call or follows `predict`.
  // Then updates with y, and keeps u.
  Status step(const T* y, const T* u = nullptr, T dt = kUsual) {
    if (is_nan(dt)) dt = static_cast<T>(kSpecs.model.dt);
    if (!is_usable(u)) return Status::input_needed;
    const bool advances = clock_.measured;
    Status status = clock_.check_update(kSpecs.model, Call::step, u != nullptr);
    if (status == Status::ok && advances) status = clock_.check_predict(kSpecs.model, false, dt);
    if (status != Status::ok) return status;
    const double t = advances ? later(dt) : clock_.t;
    if (!advances || !step_directly(y, dt)) {
      remember();
      if (advances) filter_.predict([&] { return sample(u_, clock_.t, dt); });
      if (all(filter_.health.live())) filter_.update(y, [&] { return sample(u, t, 0); }, channel_);
      if (!all(filter_.health.live())) return undo();
    }
    return commit(Call::step, u, t);
  }

  Status predict(const T* u = nullptr, T dt = kUsual) {
    if (!kSpecs.model.uses_time && !is_nan(dt)) return Status::time_mismatch;
    if (is_nan(dt)) dt = static_cast<T>(kSpecs.model.dt);
    if (!is_usable(u)) return Status::input_needed;
    const Status status = clock_.check_predict(kSpecs.model, u != nullptr, dt);
    if (status != Status::ok) return status;
    remember();
    filter_.predict([&] { return sample(u ? u : u_, clock_.t, dt); });
    return all(filter_.health.live()) ? commit(Call::predict, u, later(dt)) : undo();
  }

  Status update(const T* y, const T* u = nullptr) {
    if (!is_usable(u)) return Status::input_needed;
    const Status status = clock_.check_update(kSpecs.model, Call::update, u != nullptr);
    if (status != Status::ok) return status;
    remember();
    filter_.update(y, [&] { return sample(u ? u : u_, clock_.t, 0); }, channel_);
    return all(filter_.health.live()) ? commit(Call::update, u, clock_.t) : undo();
  }

  const T* mean() const { return kDiffuse ? whole_ : filter_.belief.mean(); }
  // Writes n * n entries.
  void covariance(T* out) { filter_.moments(nullptr, out); }
  void deviations(T* out) { filter_.deviations(out); }
  // P as the form holds it: for UD, the n columns of L and then the diagonal of D.
  // A diffuse start adds its finite part.
  const T* factors() const { return kDiffuse ? whole_ + 2 * n : filter_.belief.cov(); }

  // Of the last measurement.
  T innovation(int j) const { return channel_.entries[j].innovation; }
  T nis() const { return channel_.nis; }
  bool rejected() const { return channel_.rejected; }

  // They may be changed between calls. Null for a linear model.
  T* parameters() { return parts_.moments.parameters(); }

 private:
  static Sample<T> sample(const T* u, double t, T dt) {
    return {0, u, kSpecs.model.uses_time ? static_cast<T>(t) : 0, dt};
  }

  double later(T dt) const {
    return kSpecs.model.uses_time ? clock_.t + static_cast<double>(dt) : 0;
  }

  static bool is_usable(const T* u) {
    bool finite = true;
    for (int i = 0; u && i < Model::kInputs; ++i) finite &= is_finite(u[i]);
    return finite;
  }

  // Returns false, having changed nothing, if the general one is needed.
  [[gnu::flatten]] bool step_directly(const T* y, T dt) {
    constexpr ModelSpec spec = kSpecs.model;
    if constexpr (S::kSize == kDynamic || !spec.H || spec.D || spec.exact || kSpecs.filter.gate ||
                  spec.lower || spec.state_angles.count || spec.measurement_angles.count ||
                  spec.R_function) {
      return false;
    } else {
      T probe = 0;
      for (int j = 0; j < m; ++j) probe += y[j];
      if (!is_finite(probe) || filter_.belief.diffuse) return false;
      if constexpr (Constants<Model, T>::suffice_for(spec)) {
        return step_with_constants(y);
      } else {
        const Observation<T>& sensor = *parts_.moments.fixed_observation;
        Rows<T> rows = channel_.decorrelator.prepare(sensor, nullptr);
        rows.count = m;
        filter_.health.reset();
        constexpr bool fixed = Model::kLinear && !Model::kContinuous && !spec.B;
        const Transition<T>& step = fixed ? *parts_.moments.fixed_transition : transition(dt);
        return !channel_.decorrelator.exact() && filter_.health.live() &&
               step_on_copy<Form, S, m>(step, fixed, rows, sensor.Ht, y, filter_.belief, channel_);
      }
    }
  }

  [[gnu::flatten]] bool step_with_constants(const T* y) {
    static constexpr Constants<Model, T> kConstants(kSpecs.model);
    auto& given = const_cast<Constants<Model, T>&>(kConstants);  // the kernels only read them
    const Transition<T> step{nullptr, given.F, nullptr, parts_.moments.fixed_transition->noise};
    const Rows<T> rows{m, given.Ht, given.r, given.identity, given.reach, given.sharpness, nullptr};
    return step_on_copy<Form, S, m>(step, true, rows, given.Ht, y, filter_.belief, channel_);
  }

  [[gnu::noinline]] const Transition<T>& transition(T dt) {
    Moments<T>& moments = parts_.moments;
    return moments.transition(filter_.belief, sample(u_, clock_.t, dt), filter_.health);
  }

  void remember() {
    saved_.assign(filter_.belief);
    for (int j = 0; j < m; ++j) last_.innovation[j] = innovation(j);
    last_.nis = channel_.nis;
    last_.rejected = channel_.rejected;
    filter_.health.reset();
  }

  Status undo() {
    filter_.belief.assign(saved_);
    for (int j = 0; j < m; ++j) channel_.entries[j].innovation = last_.innovation[j];
    channel_.nis = last_.nis;
    channel_.rejected = last_.rejected;
    return filter_.health.status();
  }

  Status commit(Call call, const T* u, double t) {
    if (u && Model::kInputs > 0) copy(u, Model::kInputs, u_);
    clock_.commit(call, u != nullptr, t);
    publish();
    return Status::ok;
  }

  // While a diffuse start is kept apart, the filter's own mean and factors are not the whole.
  void publish() {
    if constexpr (kDiffuse) filter_.summarise(whole_);
  }

  FixedMemory<T, storage_for<Model>(kSpecs.model, kSpecs.filter)> memory_;
  Kernels<T> kernels_;
  std::conditional_t<Model::kLinear, MatrixParts<Model, T>, FunctionParts<Model, S>> parts_;
  GaussianFilter<S, kDiffuse> filter_;
  Channel<T> channel_;
  Belief<T> saved_;
  struct {
    T innovation[m], nis;
    bool rejected;
  } last_{};  // with `saved_`, what a failed call puts back
  T whole_[kDiffuse ? Belief<T>::head_columns(n) * n : 1] = {};
  T u_[Model::kInputs + 1] = {};
  StreamClock clock_;
};

// A function of typed arguments, as a ModelSpec holds it.
template <class T, void (*Typed)(const T*, const T*, const T*, const T*, T*, T*, int)>
void untyped(const void*, const void* x, const void* u, const void* p, const void* clock,
             void* value, void* matrix, Index stride) {
  Typed(static_cast<const T*>(x), static_cast<const T*>(u), static_cast<const T*>(p),
        static_cast<const T*>(clock), static_cast<T*>(value), static_cast<T*>(matrix),
        static_cast<int>(stride));
}

}  // namespace kalmanac::embedded
