// Controllers and the closed loop.
#include "execution.hpp"
#include "fast_arguments.hpp"
#include "kalmanac/control/closed_loop.hpp"
#include "kalmanac/control/mpc.hpp"
#include "kalmanac/control/pid.hpp"
#include "kalmanac/control/self_tuning.hpp"
#include "kalmanac/drivers/parallel.hpp"

namespace kalmanac::bindings {
namespace {

using namespace control;

Vector list_in(const py::dict& parts, const char* name) {
  return vector_of(parts[name].cast<Doubles>());
}

Doubles array_of(const double* values, std::size_t count) {
  return Doubles(static_cast<py::ssize_t>(count), values);
}

Doubles array_of(const Vector& values) { return array_of(values.data(), values.size()); }

Limits limits_of(const py::dict& parts) {
  return {list_in(parts, "lower"), list_in(parts, "upper"), list_in(parts, "rate"),
          list_in(parts, "output_lower"), list_in(parts, "output_upper")};
}

std::unique_ptr<Dynamics> dynamics_of(const py::dict& parts) {
  return std::unique_ptr<Dynamics>(
      engine_in(parts["engine"])
          .open_dynamics(parts["dynamics"].cast<const Held<ModelSpec>&>().spec,
                         parts["tangent"].cast<const Held<FilterSpec>&>().spec));
}

std::unique_ptr<Prediction> prediction_of(const py::dict& parts, const Horizon& horizon) {
  const double gain = parts["offset_gain"].cast<double>();
  if (has(parts, "networks")) {
    auto& networks = parts["networks"].cast<NetworkEnsemble&>();
    networks.learning = parts["learn"].cast<bool>();
    return std::make_unique<NetworkPrediction>(horizon, networks, gain);
  }
  const ModelSpec& model = parts["model"].cast<const Held<ModelSpec>&>().spec;
  std::unique_ptr<Stream> observer(
      engine_in(parts["engine"])
          .open_stream(model, parts["filter"].cast<const Held<FilterSpec>&>().spec,
                       parts["lag"].cast<int>()));
  if (has(parts, "stream")) {
    SavedStream saved = saved_from(parts["stream"]);
    if (!observer->exchange(saved, true))
      throw py::value_error("the stream does not fit its filter");
  }
  return std::make_unique<ModelPrediction>(horizon, model, std::move(observer), dynamics_of(parts),
                                           gain);
}

// A controller written in Python, for the closed loop.
class CalledBack final : public Controller {
 public:
  explicit CalledBack(const py::dict& parts)
      : Controller(limits_of(parts), list_in(parts, "u0"), parts["disturbance_count"].cast<int>()),
        law_(parts["law"]) {}

 private:
  void decide(const double* y, double* wanted) override {
    const py::gil_scoped_acquire gil;
    const Doubles found = law_(array_of(y, outputs), array_of(setpoints.row(0), outputs),
                               array_of(disturbances.row(0), disturbances.width()));
    copy(found.data(), inputs, wanted);
  }

  void exchange_own(Archive&) override {}

  py::handle law_;
};

std::unique_ptr<Controller> controller_of(const py::dict& parts) {
  const auto number = [&](const char* name) { return parts[name].cast<double>(); };
  const auto list = [&](const char* name) { return list_in(parts, name); };
  if (has(parts, "law")) return std::make_unique<CalledBack>(parts);
  if (has(parts, "kp")) {
    return std::make_unique<Pid>(limits_of(parts), list("u0"),
                                 PidGains{list("kp"), list("ki"), list("kd"), number("smoothing")});
  }
  const auto positions = [&](const char* name) {
    const IndexList given = indices_of(parts, name);
    return std::vector<int>(given.index, given.index + given.count);
  };
  const Horizon horizon{parts["horizon"].cast<int>(), parts["moves"].cast<int>(),
                        positions("manipulated"), positions("disturbances")};
  const Probing probing{parts["warmup"].cast<Index>(), list("probe"),
                        parts["seed"].cast<std::uint64_t>()};
  if (has(parts, "Q")) {
    return std::make_unique<SelfTuning>(limits_of(parts), list("u0"), horizon,
                                        prediction_of(parts, horizon), list("weights"), probing,
                                        list("Q"), list("R"));
  }
  optimize::Settings settings;
  settings.tolerance = number("tol");
  settings.most_iterations = parts["iterations"].cast<int>();
  const SuppressionFilter tuner{number("tunes") != 0, number("absolute") != 0, number("variance"),
                                number("R"),          number("least"),         number("most")};
  return std::make_unique<Mpc>(
      limits_of(parts), list("u0"), horizon, prediction_of(parts, horizon), list("weights"),
      probing, InputCosts{list("suppression"), list("effort"), list("target")}, tuner, settings);
}

// A controller, with the Python objects that it points into.
struct HeldController {
  explicit HeldController(const py::dict& parts)
      : owner(parts), own(controller_of(parts)), y(own->outputs) {}

  // A model's callback can come back here, or let another thread in.
  Controller& idle() {
    if (busy)
      throw std::runtime_error(
          "this controller is in the middle of a call, from a model function or another thread");
    return *own;
  }

  void exchange(Archive& archive) { idle().exchange(archive); }

  py::dict owner;
  std::unique_ptr<Controller> own;
  Vector y;
  bool busy = false;
};

// None unless y is a plain row with no infinity.
py::object step_controller(HeldController& self, py::handle y, bool disturbance_missing) {
  Controller& controller = self.idle();
  if (!read_vector(y.ptr(), controller.outputs, self.y.data())) return py::none();
  for (const double entry : self.y) {
    if (std::isinf(entry)) return py::none();
  }
  self.busy = true;
  controller.step(self.y.data());
  self.busy = false;
  if (disturbance_missing) controller.report.flags |= kMissing;
  rethrow_from_callback();
  return array_of(controller.move);
}

py::dict describe_controller(HeldController& self) {
  using namespace py::literals;
  const Controller& own = self.idle();
  py::dict found("flags"_a = own.report.flags, "iterations"_a = own.report.iterations,
                 "cost"_a = own.report.cost, "violation"_a = array_of(own.report.violation),
                 "move"_a = array_of(own.move), "steps"_a = own.steps,
                 "setpoint"_a = array_of(own.setpoints.row(0), own.outputs),
                 "disturbance"_a = array_of(own.disturbances.row(0), own.disturbances.width()));
  if (const auto* mpc = dynamic_cast<const Mpc*>(&own)) {
    found["planned"] = array_of(mpc->planned);
    found["predicted"] = array_of(mpc->Y);
    found["suppression"] = array_of(mpc->costs.suppression);
    if (const auto* model = dynamic_cast<const ModelPrediction*>(mpc->prediction.get())) {
      found["state"] = array_of(model->state());
    }
  }
  return found;
}

// The caller has the controller and the monitors to itself.
py::tuple close_loop(HeldController& held, const py::dict& parts, py::handle progress) {
  Controller& controller = held.idle();
  const auto given = [&](const char* name) { return data_of<double>(parts, name); };
  const ModelSpec& model = parts["dynamics"].cast<const Held<ModelSpec>&>().spec;
  ClosedLoop loop{parts["steps"].cast<Index>(),
                  parts["monitor_from"].cast<Index>(),
                  model.states,
                  model.inputs,
                  model.dt,
                  indices_of(parts, "manipulated"),
                  given("process_draws"),
                  given("sensor_draws"),
                  given("sensor_error"),
                  data_of<bool>(parts, "stuck"),
                  {},
                  parts["withheld"].cast<unsigned>(),
                  given("x"),
                  given("u"),
                  given("y"),
                  given("measured"),
                  data_of<std::int8_t>(parts, "alarms"),
                  data_of<std::int8_t>(parts, "flags")};
  for (const py::handle monitor : parts["monitors"])
    loop.monitors.push_back(monitor.cast<Monitor*>());
  const auto plant = dynamics_of(parts);
  const double *setpoints = given("setpoints"), *disturbances = given("disturbances");
  double *factors = given("suppression"), *aims = given("aims");
  const auto* mpc = dynamic_cast<const Mpc*>(&controller);
  const bool preview = parts["preview"].cast<bool>();
  LoopEnd end{};
  Execution execution;
  execute(execution, 1, progress, [&] {
    Crew crew(execution, 1, loop.steps, 1e6);
    crew.run([&](Crew::Shift& shift) {
      end = run_closed_loop(loop, *plant, controller, [&](Index k) {
        const Index rows = preview ? loop.steps : 1;
        if (k == 0 || !preview) {
          if (setpoints) controller.setpoints.assign(setpoints + k * controller.outputs, rows);
          controller.disturbances.assign(disturbances + k * controller.disturbances.width(), rows);
        }
        copy(controller.setpoints.row(0), controller.outputs, aims + k * controller.outputs);
        if (mpc) copy(mpc->costs.suppression.data(), mpc->inputs, factors + k * mpc->inputs);
        return shift.tick() && !callback_failed();
      });
    });
  });
  return py::make_tuple(static_cast<int>(end.status), end.sample);
}

}  // namespace

void bind_control(py::module_& module) {
  py::class_<HeldController> type(module, "Controller");
  type.def(py::init<const py::dict&>())
      .def("step", step_controller)
      .def("describe", describe_controller)
      .def("close_loop", close_loop)
      .def("schedule", [](HeldController& self, bool setpoints, const Doubles& rows) {
        (setpoints ? self.idle().setpoints : self.idle().disturbances)
            .assign(rows.data(), rows.shape(0));
      });
  bind_state(type);
}

}  // namespace kalmanac::bindings
