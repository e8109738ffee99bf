"""The model written from its equations in NumPy and SciPy, sharing no code with jaxcal."""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from jaxcal.model.terms.drift import DailyShape, Season


def kernel(name, a, b, lengthscale):
    d = cdist(a / lengthscale, b / lengthscale)
    return {
        "gaussian": np.exp(-(d**2) / 2),
        "matern32": (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d),
        "matern52": (1 + 5**0.5 * d + 5 * d**2 / 3) * np.exp(-(5**0.5) * d),
    }[name]


def _basis(emulator, x, theta):
    left = np.column_stack([np.ones(len(x)), x - 0.5])
    carriers = left if emulator.mean == "interactions" else left[:, :1]
    return np.column_stack([left, *(c[:, None] * (theta - 0.5) for c in carriers.T)])


def _emulator_kernel(emulator, a, b):
    if emulator.isotropic:
        return emulator.variance * kernel(
            emulator.kernel, np.hstack(a), np.hstack(b), emulator.lengthscales
        )
    scales = np.split(emulator.lengthscales, [a[0].shape[1]])
    over_x, over_theta = (kernel(emulator.kernel, *part) for part in zip(a, b, scales, strict=True))
    return emulator.variance * over_x * over_theta


def emulator_prior(emulator, x, unit_theta):
    """The covariance and the trend's basis over the rows, then the runs."""
    points = (
        np.vstack([x, emulator.x]),
        np.vstack([np.tile(unit_theta, (len(x), 1)), emulator.theta]),
    )
    nugget = np.diag(np.append(np.zeros(len(x)), emulator.variance * emulator.nugget))
    return _emulator_kernel(emulator, points, points) + nugget, _basis(emulator, *points)


def emulator_given_runs(emulator, x, unit_theta):
    """Universal kriging, by its bordered system."""
    n, (covariance, basis) = len(x), emulator_prior(emulator, x, unit_theta)
    zeros = np.zeros((basis.shape[1],) * 2)
    system = np.block([[covariance[n:, n:], basis[n:]], [basis[n:].T, zeros]])
    links = np.hstack([covariance[:n, n:], basis[:n]])
    weights = np.linalg.solve(system, links.T).T
    return weights[:, : len(emulator.x)] @ emulator.outputs, covariance[:n, :n] - weights @ links.T


def term(model, name):
    return next((each for each in model.terms if each.name == name), None)


def drifting_noise(days, output, values, field_rows):
    """The covariance of correlated noise, its white parts included."""
    lag, white = abs(days[:, None] - days), np.eye(len(days))
    relative = (
        values["noise_relative_sd"] ** 2 * white
        + values["noise_correlated_sd"] ** 2 * np.exp(-24 * lag / values["noise_correlated_hours"])
        + values["noise_slow_sd"] ** 2 * np.exp(-lag / values["noise_slow_days"])
    )
    for name, wave in (("noise_daily_sd", DailyShape), ("noise_season_sd", Season)):
        turns = np.exp(2j * np.pi * days / wave.period_days)
        turns -= np.average(turns[:field_rows], weights=output[:field_rows])
        shape = np.exp(-lag / wave.lasting_days) * np.outer(turns, turns.conj()).real
        relative += values.get(name, 0.0) ** 2 * shape
    return np.outer(output, output) * relative + values["noise_sd"] ** 2 * white


def errors(model, rows, values):
    """The covariance of discrepancy and noise over `rows`, which begin with the field's."""
    n, total = len(model.observed), values["noise_sd"] ** 2 * np.eye(len(rows))
    if "noise_slow_sd" in values:
        total = drifting_noise(*rows.sites["noise_slow"], values, n)
    if delta := term(model, "discrepancy"):
        x, lengths = rows.sites["discrepancy"].points, [values[k] for k in delta.lengthscales]
        r = kernel(delta.kernel, x, x, np.array(lengths))
        if hasattr(delta, "slopes"):
            along = r[:, :n] @ delta.slopes
            r = r - along @ np.linalg.solve(delta.slopes.T @ along[:n], along.T)
        if hasattr(delta, "nugget"):  # the default λ is n / 2
            r = r - r[:, :n] @ np.linalg.solve(r[:n, :n] + 2 * np.eye(n), r[:n])
        total = total + values["discrepancy_sd"] ** 2 * r
        if len(delta.trend_sds):
            total = total + model.observed.var() * (1 + (x - 0.5) @ (x - 0.5).T)
    return total


def _emulated(model, rows, values):
    """The emulator, the rows' inputs and θ, the last two in its unit coordinates."""
    code, theta = model.code, np.array([values["a"], values["b"]])
    unit = (theta - code.parameters.box.low) / code.parameters.box.width
    return code.fitted, rows.sites["emulator"].points, unit


def moments(model, rows, values):
    rho, covariance = values.get("discrepancy_rho", 1.0), errors(model, rows, values)
    if term(model, "emulator") is None:
        x = rows.batch.columns
        return rho * (values["a"] * np.exp(-values["b"] * x["u"]) + 0.5 * x["v"]), covariance
    mean, emulated = emulator_given_runs(*_emulated(model, rows, values))
    return rho * mean, covariance + rho**2 * emulated


def conditional_log_likelihood(model, values):
    return stats.multivariate_normal(*moments(model, model.rows, values)).logpdf(model.observed)


def full_log_likelihood(model, values):
    """Of the field data and the runs together, with the trend integrated out."""
    n, emulator = len(model.observed), model.code.fitted
    covariance, basis = emulator_prior(*_emulated(model, model.rows, values))
    scale = np.append(np.full(n, values.get("discrepancy_rho", 1.0)), np.ones(len(emulator.x)))
    covariance, basis = np.outer(scale, scale) * covariance, scale[:, None] * basis
    covariance[:n, :n] += errors(model, model.rows, values)
    data, solved = np.append(model.observed, emulator.outputs), np.linalg.solve(covariance, basis)
    residuals = data - basis @ np.linalg.solve(basis.T @ solved, solved.T @ data)
    determinants = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(basis.T @ solved)[1]
    freedom = len(data) - basis.shape[1]
    return -0.5 * (
        residuals @ np.linalg.solve(covariance, residuals)
        + determinants
        + freedom * np.log(2 * np.pi)
    )


def condition(mean, covariance, known, values):
    rest = np.setdiff1d(np.arange(len(mean)), known)
    gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[np.ix_(known, rest)]).T
    return mean[rest] + gain @ (values - mean[known]), covariance[
        np.ix_(rest, rest)
    ] - gain @ covariance[np.ix_(known, rest)]


def linear_posterior(design, y, prior_mean, prior_sd, covariance):
    """The mean, the covariance and the log evidence of a linear code with Gaussian priors."""
    prior = np.diag(np.square(prior_sd))
    marginal = design @ prior @ design.T + covariance
    gain = prior @ design.T @ np.linalg.inv(marginal)
    evidence = stats.multivariate_normal(design @ prior_mean, marginal).logpdf(y)
    return prior_mean + gain @ (y - design @ prior_mean), prior - gain @ design @ prior, evidence
