#include "callbacks.hpp"

#include <vector>

#include "python_function.hpp"

namespace kalmanac::bindings {
namespace {

thread_local std::exception_ptr pending;

class Callback {
 public:
  Callback(const py::dict& parts, int lanes, const ModelSpec& model)
      : function_(parts["function"]),
        convert_(parts["convert"]),
        make_params_(parts["make_params"]),
        keywords_(parts["keywords"]),
        takes_x_(parts["takes_x"].cast<bool>()),
        transposed_(parts["transposed"].cast<bool>()),
        rows_(parts["rows"].cast<int>()),
        columns_(parts["columns"].cast<int>()),
        lanes_(lanes),
        states_(model.states),
        inputs_(model.inputs),
        parameters_(model.parameters) {
    for (py::handle keyword : keywords_) kinds_.push_back(keyword.cast<std::string>()[0]);
  }

  static void call(const void* self, const void* x, const void* u, const void* params,
                   const void* clock, void* value, void* matrix, Index stride) {
    const auto in = [](const void* at) { return static_cast<const double*>(at); };
    const Callback& callback = *static_cast<const Callback*>(self);
    auto* out = static_cast<double*>(callback.columns_ > 0 ? matrix : value);
    const py::gil_scoped_acquire gil;
    for (int l = 0; l < callback.lanes_; ++l) {
      bool answered = false;
      try {
        answered =
            !pending && callback.call_lane(in(x), in(u), in(params), in(clock), l, out, stride);
      } catch (...) {
        pending = std::current_exception();
      }
      if (!answered) callback.write(nullptr, l, out, stride);
    }
  }

 private:
  bool call_lane(const double* x, const double* u, const double* params, const double* clock, int l,
                 double* out, Index stride) const {
    for (int i = 0; i < states_; ++i) {
      if (std::isnan(x[i * lanes_ + l])) return false;
    }
    py::object owned[5];
    PyObject* arguments[5];
    std::size_t count = 0;
    if (takes_x_) owned[count++] = new_vector(x + l, states_, lanes_);
    for (const char kind : kinds_) {
      owned[count++] = kind == 'u'   ? new_vector(u + l, inputs_, lanes_)
                       : kind == 'p' ? params_for(params + l)
                                     : py::float_(clock[(kind == 'd') * lanes_ + l]);
    }
    for (std::size_t i = 0; i < count; ++i) arguments[i] = owned[i].ptr();
    auto result = py::reinterpret_steal<py::object>(PyObject_Vectorcall(
        function_.ptr(), arguments, takes_x_, kinds_.empty() ? nullptr : keywords_.ptr()));
    if (!result) throw py::error_already_set();

    std::vector<double> entries(static_cast<std::size_t>(rows_ * std::max(columns_, 1)));
    const auto size = static_cast<Py_ssize_t>(entries.size());
    const bool plain = columns_ == 0 ? read_vector(result.ptr(), size, entries.data())
                                     : read_matrix(result.ptr(), rows_, columns_, entries.data());
    if (!plain && !read_vector(convert_(result).ptr(), size, entries.data())) {
      throw py::type_error("convert");
    }
    write(entries.data(), l, out, stride);
    return true;
  }

  py::object params_for(const double* values) const {
    bool same = static_cast<bool>(params_);
    last_values_.resize(static_cast<std::size_t>(parameters_));
    for (int i = 0; same && i < parameters_; ++i) same = last_values_[i] == values[i * lanes_];
    if (same) return params_;
    py::object made = make_params_(new_vector(values, parameters_, lanes_));
    for (int i = 0; i < parameters_; ++i) last_values_[i] = values[i * lanes_];
    return params_ = made;
  }

  // From row-major entries, or NaN if there are none.
  void write(const double* entries, int l, double* out, Index stride) const {
    const int columns = std::max(columns_, 1);
    for (int i = 0; i < rows_; ++i) {
      for (int j = 0; j < columns; ++j) {
        const Index at = transposed_ ? i * stride + j : j * stride + i;
        out[at * lanes_ + l] = entries ? entries[i * columns + j] : NAN;
      }
    }
  }

  py::object function_, convert_, make_params_;
  py::tuple keywords_;
  std::vector<char> kinds_;  // the first letter of u, p, t or dt
  bool takes_x_, transposed_;
  int rows_, columns_, lanes_, states_, inputs_, parameters_;
  mutable py::object params_;
  mutable std::vector<double> last_values_;
};

}  // namespace

Function make_function(py::handle description, int lanes, const ModelSpec& model, py::list& owner) {
  if (description.is_none()) return {};
  const auto parts = description.cast<py::dict>();
  if (has(parts, "address")) return compiled_function(parts);
  auto* callback = new Callback(parts, lanes, model);
  owner.append(py::capsule(callback, [](void* held) { delete static_cast<Callback*>(held); }));
  return {Callback::call, callback, true};
}

bool callback_failed() { return static_cast<bool>(pending); }

void rethrow_from_callback() {
  if (pending) std::rethrow_exception(std::exchange(pending, nullptr));
}

}  // namespace kalmanac::bindings
