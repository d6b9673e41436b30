"""The loop of Scheffer's thesis: check the measurement, learn the plant, compute the move.

Dissolved oxygen is held at 55 % by the stirrer while the feed swings and the air drops. The network
starts untrained. Late in the batch the sensor sticks for ten hours, and a monitor withholds it.
"""

import numpy as np

import kalmanac as km

PLANT, INPUTS = km.plants.penicillin(), km.plants.penicillin_inputs("B")
STIRRER = {"setpoint": 55, "input_limits": (100, 600)}
PRODUCTION = 450  # the step at which the feed starts


def run(controller, **options):
    return km.control.simulate(
        controller, PLANT, u=INPUTS, manipulated=[1], output_limits=(30, None), **options
    )


def main():
    network = km.NARX((3, 8), 8, P0=0.3, Q=km.neural.Tracking(1e-6, bias=0.01))
    learning = {"disturbances": [0, 2], "warmup": 250, "offset_gain": 0, "seed": 0, **STIRRER}
    controllers = {
        "PI": km.control.PID(0.5, 2, u0=100, **STIRRER),
        "self-tuning": km.control.SelfTuningController(network, **learning),
        "MPC": km.control.MPC(
            network, horizon=5, suppression=0.03, output_limits=(30, None), **learning
        ),
    }
    healthy = run(controllers["PI"], seed=100).measured[PRODUCTION:, 0]
    monitor = km.longmemory.SensorMonitor(km.longmemory.fit_arma(healthy, 8, starts=1), 1e-4)
    stuck = (np.arange(2000) >= 1700) & (np.arange(2000) < 1800)
    for name, controller in controllers.items():
        sound, bare = run(controller, seed=0), run(controller, seed=0, stuck=stuck)
        watched = run(controller, seed=0, stuck=stuck, monitor=monitor, monitor_from=PRODUCTION)
        errors = [loop.iae(PRODUCTION)[0] for loop in (sound, bare, watched)]
        print(
            "{:12} IAE {:.1f}; with the stuck sensor {:.1f}, or {:.1f} behind the monitor".format(
                name, *errors
            )
        )
    figure = watched.plot()
    figure.axes[0].set(ylabel="dissolved oxygen, %")
    figure.axes[1].set(xlabel="hours", ylabel="stirrer, rpm")
    figure.savefig("penicillin_control.png", dpi=90)


if __name__ == "__main__":
    main()
