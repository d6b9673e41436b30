"""One Monte Carlo study, written as a numba loop and in JAX.

Both simulate a model with a linear sensor, lose rows at random, run the extended filter with the
short covariance update, and sum what `km.monte_carlo` sums at each step. They give the RMSE by step
and state, and the mean NEES by step.
"""

import jax
import jax.numpy as jnp
import numpy as np

from numba_loops import (
    add_abt,
    chol,
    condition,
    inline,
    jit,
    lorenz,
    matmul,
    matvec,
    rk4_jacobian,
    rk4_point,
)

REACH = 1.959963984540054**2
STEP = 0.01


def rates(xp, x):
    return xp.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def rk4(xp, x):
    k1 = rates(xp, x)
    k2 = rates(xp, x + STEP / 2 * k1)
    k3 = rates(xp, x + STEP / 2 * k2)
    return x + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + rates(xp, x + STEP * k3))


@inline
def linear_step(F, x, out, J, n):
    matvec(F, x, out, n, n)


@inline
def rk4_truth(F, x, out, J, n):
    out[0], out[1], out[2] = rk4_point(x[0], x[1], x[2])


@inline
def rk4_step(F, x, out, J, n):
    rk4_jacobian(x, out, J)


@inline
def euler_truth(F, x, out, J, n):
    a, b, c = lorenz(x[0], x[1], x[2])
    out[0], out[1], out[2] = x[0] + STEP * a, x[1] + STEP * b, x[2] + STEP * c


@inline
def euler_step(F, x, out, J, n):
    a, b, c = x[0], x[1], x[2]
    euler_truth(F, x, out, J, n)
    J[0, 0], J[0, 1] = 1 - STEP * 10, STEP * 10
    J[1, 0], J[1, 1], J[1, 2] = STEP * (28 - c), 1 - STEP, -STEP * a
    J[2, 0], J[2, 1], J[2, 2] = STEP * b, STEP * a, 1 - STEP * 8 / 3


@inline
def add_noise(rng, root, z, x, n):
    for i in range(n):
        z[i] = rng.standard_normal()
        for j in range(i + 1):
            x[i] += root[i, j] * z[j]


def numba_study(model, dropout, kind):
    """Compiled for the model's sizes. NumPy's PCG64 and ziggurat are the fastest that numba has."""
    n, m, linear = model.n_states, model.n_measurements, kind == "linear"
    move, step = {
        "linear": (linear_step, linear_step),
        "euler": (euler_truth, euler_step),
        "rk4": (rk4_truth, rk4_step),
    }[kind]

    @jit
    def loop(rng, F, H, Q, R, x0, P0, root_q, root_r, root_p, steps, runs):
        sums, run_sums = np.zeros((steps, 4 * n + 5)), np.zeros(2)
        x, mean, out, z = np.empty(n), np.empty(n), np.empty(n), np.empty(n + m)
        P, J, JP, L = np.empty((n, n)), F.copy(), np.empty((n, n)), np.empty((n, n))
        e, C, S = np.empty(m), np.empty((m, n)), np.empty((m, m))
        for _ in range(runs):
            for i in range(n):
                x[i] = mean[i] = x0[i]
                for j in range(n):
                    P[i, j] = P0[i, j]
            add_noise(rng, root_p, z, x, n)
            total = 0.0
            for k in range(steps):
                if k > 0:
                    move(F, x, out, J, n)
                    for i in range(n):
                        x[i] = out[i]
                    add_noise(rng, root_q, z, x, n)
                    step(F, mean, out, J, n)
                    for i in range(n):
                        mean[i] = out[i]
                    matmul(J, P, JP, n, n, n)
                    add_abt(JP, J, Q, P, n, n)
                if dropout == 0 or rng.random() >= dropout:
                    for i in range(n):
                        out[i] = x[i] - mean[i]
                    matvec(H, out, e, m, n)
                    add_noise(rng, root_r, z, e, m)
                    matmul(H, P, C, m, n, n)
                    add_abt(C, H, R, S, m, n)
                    condition(mean, P, S, C, e, n, m)
                    nis = 0.0
                    for i in range(m):
                        nis += e[i] * e[i]
                    sums[k, 2] += 1
                    sums[k, 3] += nis
                    sums[k, 4] += nis * nis
                for i in range(n):
                    for j in range(i + 1):
                        L[i, j] = P[i, j]
                chol(L, n)
                nees = 0.0
                for i in range(n):
                    error = rest = mean[i] - x[i]
                    for j in range(i):
                        rest -= L[i, j] * z[j]
                    z[i] = rest / L[i, i]
                    nees += z[i] * z[i]
                    squared = error * error
                    total += squared
                    sums[k, 5 + i] += squared
                    sums[k, 5 + n + i] += error
                    sums[k, 5 + 2 * n + i] += squared * squared
                    sums[k, 5 + 3 * n + i] += squared <= REACH * P[i, i]
                sums[k, 0] += nees
                sums[k, 1] += nees * nees
            run_sums[0] += np.sqrt(total / (steps * n))
            run_sums[1] += total / (steps * n)
        return sums / runs, run_sums

    F, H = model.F if linear else np.zeros((n, n)), model.H if linear else np.eye(m, n)
    arrays = [np.array(a) for a in (F, H, model.Q, model.R, model.x0, model.P0)]
    arrays += [np.linalg.cholesky(a) for a in (model.Q, model.R, model.P0)]

    def run(steps, runs):
        means = loop(np.random.default_rng(0), *arrays, steps, runs)[0]
        return np.sqrt(means[:, 5 : 5 + n]), means[:, 0]

    return run


def jax_study(model, dropout, kind):
    """Each step is one run's step under `vmap`, so that no run is stored. What does not differ
    between runs, such as a linear filter's covariance without gaps, is computed only once."""
    n, m, linear = model.n_states, model.n_measurements, kind == "linear"
    H, Q, R = model.H if linear else np.eye(m, n), model.Q, model.R
    root_q, root_r, root_p = (np.linalg.cholesky(a) for a in (Q, R, model.P0))
    shared = None if linear and not dropout else 0

    def f(x):
        if linear:
            return model.F @ x
        return rk4(jnp, x) if kind == "rk4" else x + STEP * rates(jnp, x)

    def step(x, mean, P, noise, chance):
        x = x + root_q @ noise[:n]
        e = H @ (x - mean) + root_r @ noise[n:]
        root = jnp.linalg.cholesky(H @ P @ H.T + R)
        C = jax.scipy.linalg.solve_triangular(root, H @ P, lower=True)
        e = jax.scipy.linalg.solve_triangular(root, e, lower=True)
        seen = chance >= dropout if dropout else 1.0
        mean, P = mean + seen * (C.T @ e), P - seen * (C.T @ C)
        error, nis = mean - x, seen * (e @ e)
        z = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(P), error, lower=True)
        covered = error**2 <= REACH * jnp.diag(P)
        scalars = jnp.array([z @ z, (z @ z) ** 2, seen, nis, nis**2])
        J = model.F if linear else jax.jacfwd(f)(mean)
        scores = jnp.concatenate([scalars, error**2, error, error**4, covered])
        return f(x), f(mean), J @ P @ J.T + Q, scores

    each = jax.vmap(step, (0, 0, shared, 0, 0), (0, 0, shared, 0))

    def study(steps, runs):
        def advance(carry, inputs):
            key, k = inputs
            first, second = jax.random.split(key)
            noise = jax.random.normal(first, (runs, n + m)) * ((k > 0) | (np.arange(n + m) >= n))
            *carry, scores = each(*carry, noise, jax.random.uniform(second, (runs,)))
            return tuple(carry), scores.mean(axis=0)

        start, key = jax.random.split(jax.random.key(0))
        x = model.x0 + jax.random.normal(start, (runs, n)) @ root_p.T
        P = jnp.array(model.P0) if shared is None else jnp.tile(model.P0, (runs, 1, 1))
        carry = (x, jnp.tile(model.x0, (runs, 1)), P)
        return jax.lax.scan(advance, carry, (jax.random.split(key, steps), jnp.arange(steps)))[1]

    compiled = jax.jit(study, static_argnums=(0, 1))

    def run(steps, runs):
        means = np.asarray(compiled(steps, runs))
        return np.sqrt(means[:, 5 : 5 + n]), means[:, 0]

    return run
