// Finite differences of a Python function, or of its compiled code in lanes.
#include "kalmanac/diff/differences.hpp"
#include "kalmanac/drivers/heap_memory.hpp"
#include "python_function.hpp"

namespace kalmanac::bindings {
namespace {

class Differenced final : public VectorFunction {
 public:
  Differenced(const py::dict& parts, int n, int its_outputs, Memory<double>& memory)
      : n_(n),
        lanes_(parts["lanes"].cast<int>()),
        python_(parts["function"], n, 1, its_outputs),
        compiled_(compiled_function(parts["compiled"])),
        points_(memory.take(n * lanes_)),
        results_(memory.take(its_outputs * lanes_)),
        last_calls_(parts["memory"].cast<std::size_t>(), not_a_number<double>()) {
    outputs = its_outputs;
  }

  // The centre never changes, so only what the probes move is written.
  void evaluate(const double* centre, const Probe* probes, int count, double* values) override {
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    for (int k = 0; !filled_ && k < n_ * lanes_; ++k) points_[k] = centre[k / lanes_];
    filled_ = true;
    for (; count > 0; count -= lanes_, probes += lanes_) {
      const int used = std::min(count, lanes_);
      for (int l = 0; l < used; ++l) {
        points_[probes[l].i * lanes_ + l] = probes[l].x_i;
        points_[probes[l].j * lanes_ + l] = probes[l].x_j;
      }
      compiled_ ? compiled_.code(compiled_.context, points_, nullptr, nullptr, nullptr, results_,
                                 last_calls_.data(), 0)
                : python_(points_, results_);
      for (int l = 0; l < used; ++l) {
        for (int k : {probes[l].i, probes[l].j}) points_[k * lanes_ + l] = centre[k];
        for (int i = 0; i < outputs; ++i) *values++ = results_[i * lanes_ + l];
      }
    }
  }

 private:
  int n_, lanes_;
  PythonFunction python_;
  Function compiled_;
  double *points_, *results_;
  std::vector<double> last_calls_;  // of exp and the like; see tracing/_remembered.py
  bool filled_ = false;
};

// Fills "result", and "error" too for Richardson's stencil. Returns whether every entry is finite.
bool differentiate(const py::dict& parts, int order, int stencil_number) {
  const auto stencil = static_cast<Stencil>(stencil_number);
  const int n = static_cast<int>(py::len(parts["x"])),
            m = static_cast<int>(py::len(parts["value"]));
  const double *x = data_of<const double>(parts, "x"),
               *scale = data_of<const double>(parts, "scale");
  double *value = data_of<double>(parts, "value"), *result = data_of<double>(parts, "result");
  HeapMemory<double> memory;
  Differenced function(parts, n, m, memory);
  if (has(parts, "compiled")) {
    const Probe centre{0, 0, x[0], x[0]};
    function.evaluate(x, &centre, 1, value);
  }
  double *lower = memory.take(2 * n), *upper = lower + n;
  copy(data_of<const double>(parts, "box"), 2 * n, lower);
  // Functions often end or kink at zero, and a first derivative loses little by not crossing it.
  for (int j = 0; j < n && order == 1; ++j) {
    if (x[j] > 0 && upper[j] > x[j] + 1) lower[j] = std::max(lower[j], 0.0);
    if (x[j] < 0 && lower[j] < x[j] - 1) upper[j] = std::min(upper[j], 0.0);
  }
  Differences differences(n, m, lower, upper, memory);
  for (int j = 0; j < n; ++j) {
    const bool ordinary = stencil != Stencil::richardson && abs(x[j]) >= 0.1 && abs(x[j]) <= 10;
    differences.scale[j] = scale      ? scale[j]
                           : ordinary ? max(1.0, abs(x[j]))
                                      : differences.find_scale(function, x, value, j);
  }
  const double one = 1, share = Differences::share(stencil, order);
  if (stencil == Stencil::richardson) {
    differences.extrapolate(function, x, value, order == 2 ? &one : nullptr,
                            memory.take(3 * n * (order == 2 ? n : m)), result,
                            data_of<double>(parts, "error"));
  } else if (order == 2) {
    differences.hessian(function, x, value, &one, stencil, share, result);
  } else {
    differences.jacobian(function, x, value, stencil, share, result);
  }
  double size = 0;
  for (int k = 0; k < n * (order == 2 ? n : m); ++k) size += abs(result[k]);
  return is_finite(size);
}

}  // namespace

void bind_diff(py::module_& module) { module.def("differentiate", differentiate); }

}  // namespace kalmanac::bindings
