"""Exports a filter for roll, pitch and two gyro biases, from a gyroscope and an accelerometer.

Its argument is the folder to write.
"""

import sys

import numpy as np

import kalmanac as km


def turn(x, u, dt):
    roll, pitch, roll_bias, pitch_bias = x
    p, q, r = u[0] - roll_bias, u[1] - pitch_bias, u[2]
    roll_rate = p + (q * np.sin(roll) + r * np.cos(roll)) * np.tan(pitch)
    pitch_rate = q * np.cos(roll) - r * np.sin(roll)
    return [roll + dt * roll_rate, pitch + dt * pitch_rate, roll_bias, pitch_bias]


def gravity(x, p):
    roll, pitch = x[:2]
    return p.g * np.array(
        [-np.sin(pitch), np.sin(roll) * np.cos(pitch), np.cos(roll) * np.cos(pitch)]
    )


MODEL = km.Model(
    turn,
    gravity,
    Q=[1e-7, 1e-7, 1e-10, 1e-10],
    R=0.04,
    P0=[0.1, 0.1, 1e-3, 1e-3],
    params={"g": 9.81},
    states=["roll", "pitch", "roll bias", "pitch bias"],
    measurements=["ax", "ay", "az"],
    angles=["roll"],
    dt=0.005,
)

if __name__ == "__main__":
    rates = np.sin(np.outer(np.arange(100), [0.05, 0.03, 0.02]))
    kf = km.ExtendedKalmanFilter(MODEL)
    km.export_cpp(kf, sys.argv[1], name="attitude", precision="float", u=rates, overwrite=True)
