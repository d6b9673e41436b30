// NARX networks: their training, runs and streams.
#include "execution.hpp"
#include "fast_arguments.hpp"
#include "kalmanac/drivers/parallel.hpp"
#include "kalmanac/neural/ensemble.hpp"
#include "kalmanac/neural/training.hpp"

namespace kalmanac::bindings {
namespace {

Tuning tuning_of(const py::dict& parts) {
  const auto number = [&](const char* name) { return parts[name].cast<double>(); };
  return {static_cast<Trainer>(parts["trainer"].cast<int>()),
          number("prior"),
          static_cast<DriftRule>(parts["drift"].cast<int>()),
          number("drift_size"),
          number("drift_extra"),
          parts["learns_noise"].cast<bool>(),
          number("first_noise"),
          number("last_noise"),
          number("noise_decay"),
          number("rate"),
          number("momentum")};
}

std::unique_ptr<NetworkEnsemble> make_networks(py::handle engine, const py::dict& parts,
                                               const py::dict& tuning, const Doubles& scaling,
                                               const Doubles& weights) {
  const auto count = [&](const char* name) { return parts[name].cast<int>(); };
  const auto flag = [&](const char* name) { return parts[name].cast<bool>(); };
  Architecture shape{
      count("inputs"),     count("outputs"), count("input_lags"), count("output_lags"), {},
      flag("feedthrough"), flag("direct"),   flag("logistic"),    flag("integrating")};
  for (const py::handle units : parts["hidden"]) shape.hidden.push_back(units.cast<int>());
  const double *centre = scaling.data(), *scale = centre + scaling.shape(1);
  return std::make_unique<NetworkEnsemble>(
      engine_in(engine).weights, shape, Scaling{{centre, scale}, {scale, scale + scaling.shape(1)}},
      tuning_of(tuning), vector_of(weights));
}

// Each recording is the arrays (u, y, first_y).
std::vector<Recording> recordings_of(const py::list& recordings) {
  std::vector<Recording> found;
  for (const py::handle item : recordings) {
    const auto arrays = item.cast<py::dict>();
    found.push_back({static_cast<Index>(py::len(arrays["u"])), data_of<const double>(arrays, "u"),
                     data_of<const double>(arrays, "y"), data_of<const double>(arrays, "first_y")});
  }
  return found;
}

// Trains every member of every ensemble. Gives (epochs, least error, ending) for each.
py::list train(const py::list& ensembles, const py::list& recordings, const py::dict& plan,
               int threads, py::handle progress) {
  const auto count = [&](const char* name) { return plan[name].cast<int>(); };
  const Curriculum curriculum{count("forced_epochs"), count("free_epochs"), count("patience")};
  const int block = count("block"), folds = count("folds");
  std::vector<Trainee*> trainees;
  std::vector<Holdout> holdouts;
  for (const py::handle ensemble : ensembles) {
    int number = 0;
    for (const auto& member : ensemble.cast<NetworkEnsemble&>().members) {
      holdouts.push_back(folds > 1 ? Holdout{block, folds, number++ % folds} : Holdout{});
      trainees.push_back(member.get());
    }
  }
  const std::vector<Recording> data = recordings_of(recordings);
  Index rows = 0;
  for (const Recording& recording : data) rows += recording.rows;
  std::vector<TrainingHistory> histories(trainees.size());
  Execution execution;
  execute(execution, threads, progress, [&] {
    Crew crew(execution, static_cast<Index>(trainees.size()),
              2 * rows * (curriculum.forced_epochs + curriculum.free_epochs), 1e5);
    crew.run([&](Crew::Shift& shift) {
      Dataset dataset{data, {}, [&](int done) { return shift.tick(done); }};
      try {
        for (Index i; shift.next(i);) {
          dataset.holdout = holdouts[i];
          histories[i] = Training(*trainees[i], dataset).run(curriculum);
        }
      } catch (const Interrupted&) {
        // `execute` raises the cause.
      }
    });
  });
  py::list found;
  for (const TrainingHistory& history : histories) {
    py::list epochs;
    for (const auto& epoch : history.epochs) {
      epochs.append(py::make_tuple(epoch.free_run, epoch.training, epoch.simulated));
    }
    found.append(py::make_tuple(epochs, history.least, static_cast<int>(history.ending)));
  }
  return found;
}

// Writes each member's predictions to `out`, with the rows of y as the teacher while they last, and
// their derivatives by the weights to `slopes` if it is given. The stream is left alone.
void run_networks(NetworkEnsemble& self, const py::dict& arrays, int threads, py::handle progress) {
  const Recording log = recordings_of(py::list(py::make_tuple(arrays)))[0];
  const auto taught = static_cast<Index>(py::len(arrays["y"]));
  double *out = data_of<double>(arrays, "out"), *slopes = data_of<double>(arrays, "slopes");
  const double* weights = data_of<const double>(arrays, "weights");
  const int m = self.shape.inputs, p = self.shape.outputs, n = self.members[0]->count();
  const Scaling scaling = self.scaling;
  Execution execution;
  execute(execution, threads, progress, [&] {
    Crew crew(execution, static_cast<Index>(self.members.size()), log.rows, 10.0 * n);
    crew.run([&](Crew::Shift& shift) {
      HeapMemory<double> memory;
      Recurrence network(self.members[0]->kernels, self.shape, scaling, memory);
      for (Index i; shift.next(i);) {
        network.start(log.u, log.first_y);
        for (Index k = 0, at = i * log.rows * p; k < log.rows && shift.tick(); ++k) {
          network.predict(weights + i * n, log.u + k * m);
          if (slopes) network.differentiate(weights + i * n);
          for (int j = 0; j < p; ++j, ++at) {
            out[at] = network.output(j);
            if (slopes) copy(network.derivative(j), n, slopes + at * n);
          }
          if (k < taught) network.force(log.y + k * p);
          network.advance();
        }
      }
    });
  });
}

// None if the arguments are not plain finite rows, or the first row has a gap; False on failure.
py::object step_networks(NetworkEnsemble& self, py::handle u, py::handle y) {
  const int m = self.shape.inputs, p = self.shape.outputs;
  std::vector<double> row(m + p);
  double* outputs = row.data() + m;
  if (!read_vector(u.ptr(), m, row.data()) || !read_vector(y.ptr(), p, outputs)) return py::none();
  const bool may_lack = self.rows() > 0 || self.shape.memory() == 0;
  for (int i = 0; i < m + p; ++i) {
    if (!is_finite(row[i]) && !(i >= m && may_lack && is_nan(row[i]))) return py::none();
  }
  Doubles prediction(p);
  if (!self.step(row.data(), outputs, prediction.mutable_data())) return py::bool_(false);
  return std::move(prediction);
}

}  // namespace

// The calls that change an ensemble keep the GIL, or have it to themselves.
void bind_neural(py::module_& module) {
  py::class_<NetworkEnsemble> networks(module, "Networks");
  networks.def(py::init(&make_networks))
      .def("run", run_networks)
      .def("step", step_networks)
      .def("rewind", &NetworkEnsemble::rewind)
      .def("rows", &NetworkEnsemble::rows)
      .def("tune",
           [](NetworkEnsemble& self, const py::dict& parts) { self.tuning = tuning_of(parts); })
      .def("keep",
           [](NetworkEnsemble& self, const py::list& order) {
             std::vector<std::unique_ptr<Trainee>> kept;
             for (const py::handle i : order)
               kept.push_back(std::move(self.members[i.cast<int>()]));
             self.keep(std::move(kept));
           })
      .def("read", [](NetworkEnsemble& self, Doubles weights, Doubles scaling, Doubles noise) {
        double* to = weights.mutable_data();
        for (const auto& member : self.members)
          to = std::copy_n(member->weights, member->count(), to);
        to = noise.mutable_data();
        for (const auto& member : self.members)
          to = std::copy_n(member->noise.data(), self.shape.outputs, to);
        const Scaling& own = self.scaling;
        std::copy(own.scale.begin(), own.scale.end(),
                  std::copy(own.centre.begin(), own.centre.end(), scaling.mutable_data()));
      });
  bind_state(networks);
  module.def("train_networks", train);
}

}  // namespace kalmanac::bindings
