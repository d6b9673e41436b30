// How a model answers a Gaussian filter: with a linear-Gaussian stand-in for itself, valid around
// the current belief. For a linear model that is the model.
#pragma once

#include "kalmanac/core/status.hpp"
#include "kalmanac/filters/belief.hpp"
#include "kalmanac/filters/recursions.hpp"
#include "kalmanac/forms/products.hpp"

namespace kalmanac {

// Where in a log a step takes place.
template <class T>
struct Sample {
  Index step = 0;  // counted from each lane's first step
  const T* u = nullptr;
  T t{};
  T dt{};                     // to the next sample
  bool unchecked = false;     // the caller will notice a NaN by itself
  const T* next_y = nullptr;  // a continuously observed signal is used on the way to its sample
  bool mean_only = false;     // the rest of the transition will not be read
  bool noiseless = false;     // nor will its Q
  const T* y = nullptr;       // if set, h and R may be undefined where it is NaN
};

// The run that each lane holds, and the index of its first sample in time-varying matrices.
template <class T>
struct Runs {
  Index index[kLanes<T>] = {};
  Index first_step[kLanes<T>] = {};
};

// y ~ N(mean + H (x - belief's mean), R)
template <class T>
struct Observation {
  int size = 0;
  T* mean = nullptr;
  T* Ht = nullptr;  // column j is row j of H
  T* R = nullptr;   // columns are `noise_stride` apart
  int noise_stride = 0;
  // These change whenever H or R does, so that what is derived from them can be kept.
  Index matrix_version = 0;
  Index noise_version = 0;

  const T* sensor_noise = nullptr;  // if set, the rest of R is the error of linearising
  // If set, it is zero for each entry, or NaN where H and R only stand in for undefined ones.
  const T* undefined = nullptr;

  static Observation take(Memory<T>& memory, int size, int stride) {
    return {size, memory.take(size), memory.take(size * stride), memory.take(size * size), size};
  }
};

// next x ~ N(mean + F (x - belief's mean), Q)
template <class T>
struct Transition {
  T* mean = nullptr;
  T* F = nullptr;
  T* Q = nullptr;
  T* noise = nullptr;  // Q in the filter's form
  Index matrix_version = 0;
  Index noise_version = 0;
  std::uint64_t* nonzero = nullptr;  // in lanes, the rows of a KnownZeros

  const T* plant_noise = nullptr;  // if set, the rest of Q is the error of linearising

  // Until this is called, no entry of F counts as zero.
  void find_zeros(int n, int stride) {
    mark(n, [&](int i, int k) { return any(F[k * stride + i] != 0); });
  }

  auto zeros() const {
    if constexpr (kLanes<T> > 1) {
      return KnownZeros{nonzero};
    } else {
      return NoZeros{};
    }
  }

  static Transition take(Memory<T>& memory, int n, int stride) {
    Transition step{memory.take(stride), memory.take(n * stride), memory.take(n * stride),
                    memory.take((n + 1) * stride)};
    if constexpr (kLanes<T> > 1) step.nonzero = memory.template take_as<std::uint64_t>(n);
    step.mark(n, [](int, int) { return true; });
    return step;
  }

 private:
  template <class Test>
  void mark(int n, Test counts) {
    for (int i = 0; kLanes<T> > 1 && i < n; ++i) {
      nonzero[i] = 0;
      for (int k = 0; k < n && k < KnownZeros::kBits; ++k)
        nonzero[i] |= std::uint64_t{counts(i, k)} << k;
    }
  }
};

// Supplies the transition into step i of a stretch, from the belief as it then stands.
template <class T>
class Guide {
 public:
  virtual const Transition<T>& transition(int i) = 0;

 protected:
  ~Guide() = default;
};

// A continuously observed signal has done its work during the transition, and leaves no update.
template <class T>
class Signal {
 public:
  // Reports the interval that ended at `step`, and returns its NIS.
  virtual T account(const T* y, Index step, Entry<T>*, Likelihood<T>&, Health<T>&) = 0;

 protected:
  ~Signal() = default;
};

// An update with the model's own sensor, as a noise rule sees it.
template <class T>
struct Evidence {
  const Belief<T>& prior;
  const Belief<T>& posterior;
  const Observation<T>& observation;
  const T* y;
  const Entry<T>* entries;
  const Sample<T>& at;
  Mask<T> lanes;  // that took the update
};

// Learns the noise as the filter goes. All that it knows is in `state`, which a transition changes
// too: a driver that goes back over a step first puts back the `in_force` entries at its front.
template <class T>
class Learner {
 public:
  virtual void learn(const Evidence<T>&, Health<T>&) = 0;

  T* state = nullptr;
  int size = 0, in_force = 0;
  double fading = 1;  // the factor by which it divides all of F P F'

 protected:
  ~Learner() = default;
};

template <class T>
class Moments {
 public:
  // Turns to other runs, and writes their prior into a zeroed belief.
  virtual void begin(const Runs<T>& runs, Belief<T>& prior) = 0;
  // The results last until the next call.
  virtual const Transition<T>& transition(const Belief<T>&, const Sample<T>&, Health<T>&) = 0;
  virtual const Observation<T>& observation(const Belief<T>&, const Sample<T>&, Health<T>&) = 0;

  // Moves each expected angle by whole turns to the side of its measurement.
  virtual void align(const T* /* y */, T* /* expected */) const {}
  // If `constrained`, brings a mean within its bounds, adding the move to `correction` unless that
  // is null, and wraps its angles.
  virtual void constrain(T* /* mean */, T* /* correction */) const {}

  // The parameters that the model's functions read, which a caller may change and then restore.
  virtual T* parameters() { return nullptr; }

  // The share of its information that the filter keeps over a step.
  Element<T> kept_share() const { return learner ? Element<T>(learner->fading) : 1; }

  bool constrained = false;
  int iterations = 1;  // how many times an update asks for the observation

  // Set by a model that is just x' = F x + w, or y = H x + v, with the same matrices at every step.
  // The filter then takes F x or H x itself, and need not ask.
  const Transition<T>* fixed_transition = nullptr;
  const Observation<T>* fixed_observation = nullptr;
  // Set by a model whose transition needs only the mean of the belief that `begin` was given.
  Guide<T>* own_guide = nullptr;
  Signal<T>* signal = nullptr;
  Learner<T>* learner = nullptr;

 protected:
  ~Moments() = default;
};

}  // namespace kalmanac
