// The type _core.Stream, which the Python filters extend so that `step` is a C method of theirs.
//
// Plain arguments are read here. Anything else goes to the subclass's _plain_step, _plain_predict
// or _plain_update, which convert it or raise; a failure goes to its _raise.
#include <algorithm>
#include <cstring>
#include <memory>
#include <vector>

#include "callbacks.hpp"
#include "fast_arguments.hpp"

namespace kalmanac::bindings {
namespace {

struct Opened {
  py::object model_owner, filter_owner;
  const ModelSpec& model;
  std::vector<double> y, u;
  std::unique_ptr<Stream> stream;
  bool takes_interval;
  bool busy = false;   // in a call, which a callback may have left for Python
  bool dated = false;  // t counts from an origin, which only the Python half knows

  // Sets `input` to null for None.
  bool read_input(PyObject* object, const double*& input) {
    input = object == Py_None ? nullptr : u.data();
    if (!input) return true;
    if (u.empty() || !read_vector(object, model.inputs, u.data())) return false;
    return std::all_of(u.begin(), u.end(), [](double entry) { return std::isfinite(entry); });
  }
};

struct StreamObject {
  PyObject_HEAD Opened* opened;
};

Opened*& slot_of(py::handle self) { return reinterpret_cast<StreamObject*>(self.ptr())->opened; }

void require_idle(const Opened* open) {
  if (open && open->busy) {
    throw std::runtime_error(
        "this filter is in the middle of a call, from a model function or another thread");
  }
}

Opened& opened(py::handle self) {
  if (!slot_of(self)) self.attr("_open_stream")();
  if (!slot_of(self)) throw py::type_error("the stream is not open");
  require_idle(slot_of(self));
  return *slot_of(self);
}

// Makes a call on the stream that returns a Status, and raises unless all went well.
template <class Call>
void checked(py::handle self, Opened& open, Call call) {
  struct Busy {
    bool& flag;
    ~Busy() { flag = false; }
  };
  Status status;
  {
    const Busy busy{open.busy = true};
    status = call();
  }
  rethrow_from_callback();
  if (status == Status::ok) return;
  const Index sample = open.stream->failed_sample();  // Python code may replace `open`
  self.attr("_raise")(static_cast<int>(status), sample);
}

// Turns the exceptions of `call` into Python's.
template <class Call>
PyObject* guarded(Call call) {
  try {
    return call().release().ptr();
  } catch (py::error_already_set& error) {
    error.restore();
  } catch (const py::builtin_exception& error) {
    error.set_error();
  } catch (const std::bad_alloc&) {
    PyErr_NoMemory();
  } catch (const std::exception& error) {
    PyErr_SetString(PyExc_RuntimeError, error.what());
  }
  return nullptr;
}

// Holds the subclass's _lock, which is reentrant and lets other threads run while it waits.
class Locked {
 public:
  explicit Locked(py::handle self) {
    const py::object lock = self.attr("_lock");
    release_ = lock.attr("release");
    lock.attr("acquire")();
  }
  Locked(const Locked&) = delete;
  Locked& operator=(const Locked&) = delete;
  ~Locked() {
    PyObject* result = PyObject_CallNoArgs(release_.ptr());
    if (!result) PyErr_WriteUnraisable(release_.ptr());
    Py_XDECREF(result);
  }

 private:
  py::object release_;
};

// Calls run(arguments, converted), which returns false if it cannot read them; then once more with
// what the method `converter` makes of them. A conversion depends on the stream's clock and names,
// so the lock is held from its start to the end of the call that it serves.
template <std::size_t N, class Run>
PyObject* dispatch(PyObject* self, const char* converter, const std::array<PyObject*, N>& arguments,
                   Run run) {
  return guarded([&] {
    if (run(arguments.data(), false)) return py::none();
    const Locked locked(self);
    py::tuple given(N);
    for (std::size_t i = 0; i < N; ++i) given[i] = py::handle(arguments[i]);
    const py::tuple plain = py::handle(self).attr(converter)(*given);
    if (plain.size() != N || !run(PySequence_Fast_ITEMS(plain.ptr()), true)) {
      throw py::type_error(converter);
    }
    return py::none();
  });
}

// An integer stamp this large, such as nanoseconds since 1970, may lose digits as a double.
bool needs_origin(PyObject* stamp, double t) {
  return std::abs(t) >= 0x1p52 && PyLong_Check(stamp);
}

PyObject* step(PyObject* self, PyObject* const* args, Py_ssize_t count, PyObject* keywords) {
  std::array<PyObject*, 3> given;
  if (!match_arguments<3>("step", {"y", "u", "t"}, 1, args, count, keywords, given)) return nullptr;
  return dispatch(self, "_plain_step", given, [&](PyObject* const* plain, bool converted) {
    Opened& open = opened(self);
    const double* u;
    double t;
    if (!read_vector(plain[0], open.model.measurements, open.y.data()) ||
        !open.read_input(plain[1], u) || !read_optional_number(plain[2], t) ||
        (!converted && (open.dated || needs_origin(plain[2], t)))) {
      return false;
    }
    checked(self, open, [&] { return open.stream->step(open.y.data(), u, t); });
    return true;
  });
}

PyObject* predict(PyObject* self, PyObject* const* args, Py_ssize_t count, PyObject* keywords) {
  std::array<PyObject*, 2> given;
  if (!match_arguments<2>("predict", {"u", "dt"}, 0, args, count, keywords, given)) return nullptr;
  return dispatch(self, "_plain_predict", given, [&](PyObject* const* plain, bool) {
    Opened& open = opened(self);
    const double* u;
    double dt;
    if (!open.read_input(plain[0], u) || !read_optional_number(plain[1], dt) ||
        (plain[1] != Py_None && !open.takes_interval)) {
      return false;
    }
    checked(self, open, [&] { return open.stream->predict(u, dt); });
    return true;
  });
}

// Once converted, H is None and R is None or a dict that describes the other sensor.
PyObject* update(PyObject* self, PyObject* const* args, Py_ssize_t count, PyObject* keywords) {
  std::array<PyObject*, 4> given;
  if (!match_arguments<4>("update", {"y", "H", "R", "u"}, 1, args, count, keywords, given)) {
    return nullptr;
  }
  return dispatch(self, "_plain_update", given, [&](PyObject* const* plain, bool converted) {
    Opened& open = opened(self);
    const bool other = plain[1] != Py_None || plain[2] != Py_None;
    if (other && !converted) return false;
    SensorSpec sensor{open.model.measurements};
    if (other) {
      const auto parts = py::cast<py::dict>(py::handle(plain[2]));
      sensor = {parts["size"].cast<int>(), data_of<const double>(parts, "H"),
                data_of<const double>(parts, "R"), data_of<const double>(parts, "gate")};
      open.y.resize(std::max(open.y.size(), static_cast<std::size_t>(sensor.size)));
    }
    const double* u;
    if (!read_vector(plain[0], sensor.size, open.y.data()) || !open.read_input(plain[3], u)) {
      return false;
    }
    checked(self, open,
            [&] { return open.stream->update(open.y.data(), u, other ? &sensor : nullptr); });
    return true;
  });
}

template <int Dimensions>
PyObject* get_moment(PyObject* self, void*) {
  return guarded([&] {
    Opened& open = opened(self);
    const npy_intp shape[2] = {open.model.states, open.model.states};
    auto array =
        py::reinterpret_steal<py::object>(PyArray_SimpleNew(Dimensions, shape, NPY_DOUBLE));
    if (!array) throw py::error_already_set();
    auto* out = static_cast<double*>(PyArray_DATA(reinterpret_cast<PyArrayObject*>(array.ptr())));
    open.stream->moments(Dimensions == 1 ? out : nullptr, Dimensions == 2 ? out : nullptr);
    return array;
  });
}

// Null for None.
double* output_array(const char* name, PyObject* object, int dimensions, int n) {
  if (object == Py_None) return nullptr;
  auto* array = reinterpret_cast<PyArrayObject*>(object);
  const auto expected = [&] {
    const std::string side = std::to_string(n);
    return std::string(name) +
           " cannot take the result; expected a writable, contiguous float64 array of shape (" +
           side + (dimensions == 1 ? ",)" : ", " + side + ")");
  };
  if (!PyArray_CheckExact(object) || PyArray_TYPE(array) != NPY_DOUBLE)
    throw py::type_error(expected());
  if (!PyArray_ISCARRAY(array) || PyArray_NDIM(array) != dimensions || PyArray_DIM(array, 0) != n ||
      PyArray_DIM(array, dimensions - 1) != n) {
    throw py::value_error(expected());
  }
  return static_cast<double*>(PyArray_DATA(array));
}

PyObject* copy_to(PyObject* self, PyObject* const* args, Py_ssize_t count, PyObject* keywords) {
  std::array<PyObject*, 2> given;
  if (!match_arguments<2>("copy_to", {"mean", "cov"}, 0, args, count, keywords, given))
    return nullptr;
  return guarded([&] {
    Opened& open = opened(self);
    const int n = open.model.states;
    double *mean = output_array("mean", given[0], 1, n), *cov = output_array("cov", given[1], 2, n);
    if (mean && cov && mean < cov + n * n && cov < mean + n) {
      throw py::value_error("mean and cov overlap; expected separate arrays");
    }
    open.stream->moments(mean, cov);
    return py::none();
  });
}

void deallocate(PyObject* self) {
  PyTypeObject* type = Py_TYPE(self);
  delete slot_of(self);
  type->tp_free(self);
  Py_DECREF(type);
}

template <class Function>
PyCFunction as_method(Function function) {
  return reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(function));
}

PyMethodDef methods[] = {
    {"step", as_method(step), METH_FASTCALL | METH_KEYWORDS,
     "step($self, /, y, u=None, t=None)\n--\n\n"
     "Take one row of a log: predict with the previous row's u, update with y, and keep u.\n\n"
     "It does not predict on the first call, nor straight after `predict`."},
    {"predict", as_method(predict), METH_FASTCALL | METH_KEYWORDS,
     "predict($self, /, u=None, dt=None)\n--\n\n"
     "Advance one sample, or by `dt` in continuous time. `u` defaults to the last one given."},
    {"update", as_method(update), METH_FASTCALL | METH_KEYWORDS,
     "update($self, /, y, H=None, R=None, u=None)\n--\n\n"
     "Use a measurement without advancing.\n\n"
     "`H` and `R` describe another sensor, y = H x + v; `R` alone replaces the model's for this "
     "call."},
    {"copy_to", as_method(copy_to), METH_FASTCALL | METH_KEYWORDS,
     "copy_to($self, /, mean=None, cov=None)\n--\n\n"
     "Write the current mean and covariance into your float64 arrays, allocating nothing."},
    {}};

PyGetSetDef properties[] = {
    {"mean", get_moment<1>, nullptr, "A copy of the stream's current mean.", nullptr},
    {"cov", get_moment<2>, nullptr, "A copy of the stream's current covariance.", nullptr},
    {}};

PyType_Slot slots[] = {{Py_tp_new, reinterpret_cast<void*>(PyType_GenericNew)},
                       {Py_tp_dealloc, reinterpret_cast<void*>(deallocate)},
                       {Py_tp_methods, methods},
                       {Py_tp_getset, properties},
                       {}};

PyType_Spec type_spec{"kalmanac._core.Stream", sizeof(StreamObject), 0,
                      Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE, slots};

// Whether the stream is still as it was when `earlier` was saved, bit for bit.
bool is_unchanged(Stream& stream, const SavedStream& earlier) {
  SavedStream now;
  stream.exchange(now, false);
  const auto same_bits = [](double a, double b) { return std::memcmp(&a, &b, sizeof a) == 0; };
  return std::equal(now.begin(), now.end(), earlier.begin(), earlier.end(),
                    [&](const auto& a, const auto& b) {
                      return std::equal(a.second.begin(), a.second.end(), b.second.begin(),
                                        b.second.end(), same_bits);
                    });
}

// With start["replaces"], it does nothing and returns false if another thread has moved the stream
// on since that was saved.
bool open_stream(py::handle self, py::handle engine, py::object model, py::object filter, int lag,
                 bool takes_interval, const py::dict& start) {
  require_idle(slot_of(self));
  if (has(start, "replaces") &&
      !is_unchanged(*opened(self).stream, saved_from(start["replaces"]))) {
    return false;
  }
  const ModelSpec& spec = model.cast<const Held<ModelSpec>&>().spec;
  std::unique_ptr<Stream> stream(
      engine_in(engine).open_stream(spec, filter.cast<const Held<FilterSpec>&>().spec, lag));
  if (has(start, "snapshot")) {
    stream->resume(positions_of<const double, const Index>(start),
                   static_cast<FormId>(start["form"].cast<int>()));
  }
  if (has(start, "saved")) {
    SavedStream saved = saved_from(start["saved"]);
    if (!stream->exchange(saved, true))
      throw py::value_error("the saved stream does not fit its filter");
  }
  delete std::exchange(
      slot_of(self),
      new Opened{model, filter, spec, std::vector<double>(spec.measurements),
                 std::vector<double>(spec.inputs), std::move(stream), takes_interval});
  return true;
}

py::dict report(py::handle self) {
  using namespace py::literals;
  const StreamReport now = opened(self).stream->report();
  const py::array_t<double> innovation(static_cast<py::ssize_t>(now.innovation.size()),
                                       now.innovation.data());
  return py::dict("sample"_a = now.sample, "rejections"_a = now.rejections, "t"_a = now.t,
                  "loglik"_a = now.loglik, "nis"_a = now.nis, "rejected"_a = now.rejected,
                  "anchored"_a = now.anchored, "innovation"_a = innovation);
}

py::dict save_stream(py::handle self) {
  SavedStream saved;
  opened(self).stream->exchange(saved, false);
  return arrays_of(saved);
}

py::tuple smooth_window(py::handle self) {
  Opened& open = opened(self);
  const py::ssize_t rows = open.stream->window_size(), n = open.model.states;
  py::array_t<double> means({rows, n}), covs({rows, n, n});
  checked(self, open,
          [&] { return open.stream->smooth_window(means.mutable_data(), covs.mutable_data()); });
  return py::make_tuple(means, covs);
}

}  // namespace

void bind_stream(py::module_& module) {
  const auto type = py::reinterpret_steal<py::object>(PyType_FromSpec(&type_spec));
  if (!type) throw py::error_already_set();
  module.attr("Stream") = type;
  module.def("open_stream", open_stream);
  module.def("save_stream", save_stream);
  module.def("stream_report", report);
  module.def("smooth_window", smooth_window);
  module.def("set_dated", [](py::handle self, bool dated) { opened(self).dated = dated; });
}

}  // namespace kalmanac::bindings
