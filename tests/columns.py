"""A confined column without inertia, with any number of diffusing fields, by separation of variables."""

import numpy as np
from scipy.linalg import eigh


def column_series(modulus, alphas, storage, mobilities, exchange, height, load, on_top, z, t, modes=400):
    """The displacement and the fields at z, after a sudden load and sudden values on the top.

    The base is fixed and sealed. The strain is (alphas . x - load) / modulus, so the fields x obey
    S x_t = D x_zz - exchange x with S = storage + alphas alphas / modulus. `exchange` must map `on_top` to 0.
    """
    alphas, on_top = np.array(alphas), np.array(on_top)
    capacity = np.array(storage) + np.outer(alphas, alphas) / modulus
    undrained = np.linalg.solve(capacity, alphas * load / modulus)
    fields, integrals = on_top * 1.0, on_top * z
    for n in range(modes):
        b = (2 * n + 1) * np.pi / (2 * height)
        rates, shapes = eigh(b**2 * np.diag(mobilities) + exchange, capacity)
        decayed = shapes @ (np.exp(-rates * t) * (shapes.T @ capacity @ (undrained - on_top)))
        amplitude = 2 * (-1) ** n / (b * height) * decayed
        fields, integrals = fields + amplitude * np.cos(b * z), integrals + amplitude * np.sin(b * z) / b
    return (alphas @ integrals - load * z) / modulus, *fields
