// The optimiser, for parts that are Python functions, matrices or compiled code.
#include <optional>

#include "kalmanac/drivers/heap_memory.hpp"
#include "kalmanac/optimize/parts.hpp"
#include "kalmanac/optimize/solver.hpp"
#include "python_function.hpp"

namespace kalmanac::bindings {
namespace {

using optimize::Part;

class CountedPart : public Part {
 public:
  Index calls[3] = {};
};

class PythonPart final : public CountedPart {
 public:
  PythonPart(const py::dict& parts, int n, int m, bool objective)
      : n_(n),
        objective_(objective),
        values_(parts["fun"], n, 1, m),
        slopes_(parts["jac"], n, m, n),
        curvature_(parts["hess"], n, n, n) {
    order = !slopes_ ? 0 : curvature_ ? 2 : 1;
  }

  void values(const double* x, double* out) override { ++calls[0], values_(x, out); }
  void slopes(const double* x, double* J) override { ++calls[1], slopes_(x, J); }

  // As in SciPy, a constraint's Hessian takes the weights and the objective's does not.
  void curvature(const double* x, const double* weights, double* H) override {
    ++calls[2];
    curvature_(x, H, objective_ ? py::object() : new_vector(weights, outputs));
    for (int k = 0; objective_ && k < n_ * n_; ++k) H[k] *= weights[0];
  }

 private:
  int n_;
  bool objective_;
  PythonFunction values_, slopes_, curvature_;
};

class MatrixPart final : public CountedPart {
 public:
  MatrixPart(const double* matrix, int n) : matrix_(matrix), n_(n) { order = 2, linear = true; }

  void values(const double* x, double* out) override {
    for (int i = 0; i < outputs; ++i) out[i] = optimize::dot(matrix_ + i * n_, x, n_);
  }
  void slopes(const double*, double* J) override { copy(matrix_, outputs * n_, J); }
  void curvature(const double*, const double*, double*) override {}

 private:
  const double* matrix_;
  int n_;
};

// The weights are its code's inputs u.
class CompiledPart final : public CountedPart {
 public:
  explicit CompiledPart(const py::dict& parts) : params_(data_of<const double>(parts, "params")) {
    order = -1;
    for (const py::handle code : parts["compiled"]) code_[++order] = compiled_function(code);
    linear = parts["linear"].cast<bool>();
  }

  void values(const double* x, double* out) override { call(0, x, nullptr, out); }
  void slopes(const double* x, double* J) override { call(1, x, nullptr, J); }
  void curvature(const double* x, const double* weights, double* H) override {
    call(2, x, weights, H);
  }

 private:
  void call(int k, const double* x, const double* weights, double* out) {
    ++calls[k];
    code_[k].code(code_[k].context, x, weights, params_, nullptr, out, nullptr, 0);
  }

  const double* params_;
  Function code_[3];
};

optimize::Settings settings_of(const py::dict& options) {
  optimize::Settings settings;
  const auto read = [&](const char* name, auto& setting) {
    using Setting = std::remove_reference_t<decltype(setting)>;
    using Plain = std::conditional_t<std::is_enum_v<Setting>, int, Setting>;
    if (has(options, name)) setting = static_cast<Setting>(options[name].cast<Plain>());
  };
  read("method", settings.method);
  read("tol", settings.tolerance);
  read("maxiter", settings.most_iterations);
  read("bfgs", settings.bfgs);
  read("restarts", settings.restarts);
  read("seed", settings.seed);
  read("noise", settings.noise);
  read("budget", settings.budget);
  read("process_noise", settings.rule);
  read("q", settings.q);
  read("decay", settings.decay);
  read("p0", settings.p0);
  read("r", settings.r);
  read("spread", settings.spread);
  return settings;
}

class Optimiser final : optimize::Observer {
 public:
  Optimiser(const py::list& parts, const py::dict& limits, const py::dict& options)
      : held_(py::make_tuple(parts, limits)), n_(static_cast<int>(py::len(limits["lower"]))) {
    for (const py::handle entry : parts) {
      const auto part = entry.cast<py::dict>();
      const int outputs = part["outputs"].cast<int>();
      if (has(part, "matrix")) {
        owned_.push_back(std::make_unique<MatrixPart>(data_of<const double>(part, "matrix"), n_));
      } else if (has(part, "compiled")) {
        owned_.push_back(std::make_unique<CompiledPart>(part));
      } else {
        owned_.push_back(std::make_unique<PythonPart>(part, n_, outputs, owned_.empty()));
        calls_back_ = true;
      }
      parts_.push_back(owned_.back().get());
      parts_.back()->outputs = outputs;
    }
    const optimize::Settings settings = settings_of(options);
    const auto limit = [&](const char* name) { return data_of<const double>(limits, name); };
    const double* const all[] = {limit("lower"), limit("upper"), limit("row_lower"),
                                 limit("row_upper")};
    program_.emplace(n_, parts_.data(), static_cast<int>(parts_.size()), all, settings.noise,
                     memory_);
    solver_.emplace(*program_, settings, memory_);
  }

  // Without x0 it starts from the last solution. The Python side lets one call in at a time.
  py::tuple solve(const py::object& x0, const py::object& callback) {
    std::vector<double> start(static_cast<std::size_t>(n_));
    const bool warm = x0.is_none();
    if (!warm && !read_vector(x0.ptr(), n_, start.data())) throw py::type_error("x0");
    callback_ = callback.is_none() ? py::handle() : py::handle(callback);
    history_.clear();
    Index* calls = owned_[0]->calls;
    std::fill_n(calls, 3, 0);
    const optimize::Solution& s = [&]() -> auto& {
      std::optional<py::gil_scoped_release> no_gil;  // not worth it for a small problem
      if (!calls_back_ && n_ + program_->rows > 20) no_gil.emplace();
      return warm ? solver_->solve_again(this) : solver_->solve(start.data(), this);
    }();
    return py::make_tuple(static_cast<int>(s.outcome), s.iterations, s.objective, s.violation,
                          s.kkt_residual, new_vector(s.x, n_), new_vector(s.gradient, n_),
                          new_vector(s.multipliers, program_->rows),
                          new_vector(s.bound_multipliers, n_), calls[0], calls[1], calls[2],
                          new_vector(history_.data(), static_cast<int>(history_.size())));
  }

 private:
  bool iterate(const optimize::Solution& s) override {
    const bool moved = history_.empty() || s.iterations != last_iteration_;
    last_iteration_ = s.iterations;
    if (!moved) return true;
    history_.insert(history_.end(), {s.objective, s.violation, s.kkt_residual});
    history_.insert(history_.end(), s.x, s.x + n_);
    const py::gil_scoped_acquire gil;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    return !callback_ || s.iterations == 0 ||
           callback_(new_vector(s.x, n_), s.objective, s.violation, s.kkt_residual, s.iterations)
               .cast<bool>();
  }

  py::object held_;
  int n_, last_iteration_ = 0;
  bool calls_back_ = false;
  py::handle callback_;
  HeapMemory<double> memory_;
  std::vector<std::unique_ptr<CountedPart>> owned_;
  std::vector<Part*> parts_;
  std::optional<optimize::ProgramOfParts> program_;
  std::optional<optimize::Solver> solver_;
  std::vector<double> history_;
};

}  // namespace

void bind_optimize(py::module_& module) {
  py::class_<Optimiser>(module, "Optimiser")
      .def(py::init<const py::list&, const py::dict&, const py::dict&>())
      .def("solve", &Optimiser::solve);
}

}  // namespace kalmanac::bindings
