// Calls a model's functions, compiled or not, for the runs in a set of lanes.
#pragma once

#include "kalmanac/models/gather.hpp"

namespace kalmanac {

template <class T>
class FunctionCaller {
 public:
  FunctionCaller(const ModelSpec& spec, Memory<T>& memory)
      : spec_(spec), params_(memory.take(spec.parameters)), hidden_(memory.take(spec.states)) {}

  void begin(const Runs<T>& runs) {
    runs_ = runs;
    if (spec_.parameters > 0) load_params(0);
  }

  // Fixes what the calls that follow share. Only `live` lanes need an answer.
  KALMANAC_INLINE void prepare(const Sample<T>& sample, const Mask<T>& live) {
    u_ = sample.u;
    clock_[0] = sample.t;
    clock_[1] = sample.dt;
    live_ = live;
    if (spec_.params.varies()) load_params(sample.step);
  }

  T* parameters() { return params_; }
  void set_time(const T& t) { clock_[0] = t; }

  KALMANAC_INLINE void operator()(const Function& function, const T* x, T* value,
                                  T* matrix = nullptr, int stride = 0) {
    if (function.calls_back) {  // it skips a lane whose x is NaN
      for (int i = 0; i < spec_.states; ++i) hidden_[i] = select(live_, x[i], not_a_number<T>());
      x = hidden_;
    }
    function.code(function.context, x, u_, params_, clock_, value, matrix, stride);
  }

 private:
  [[gnu::noinline]] void load_params(Index step) {
    gather(spec_.params, runs_, step, spec_.parameters, 1, params_, 1, 0);
  }

  T clock_[2] = {};
  Mask<T> live_{};
  const ModelSpec& spec_;
  const T* u_ = nullptr;
  T *params_, *hidden_;
  Runs<T> runs_;
};

}  // namespace kalmanac
