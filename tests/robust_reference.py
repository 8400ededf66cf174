"""`dispersion="robust"` and the variance test, as `docs/method.md` states them, on dense arrays."""

from types import SimpleNamespace

import numpy as np
from scipy import linalg

import reference


def precision(cov, fitted, D):
    """Ω and R in the original moments, on the complement of the `fitted` columns."""
    K = linalg.null_space((fitted / np.linalg.norm(fitted, axis=0)).T, rcond=1e-7)
    return D.T @ K @ np.linalg.inv(K.T @ cov @ K) @ K.T @ D, np.diag(D.T @ K @ K.T @ D)


def own_variances(s, e, Omega, R, D):
    return s + np.diag(D.T @ D) * e**2 / np.diag(Omega) ** 2 - R / np.diag(Omega)


def positive_part(matrix, metric):
    values, vectors = linalg.eigh(matrix, metric)
    return metric @ vectors @ np.diag(np.maximum(values, 0)) @ vectors.T @ metric


def degrees_of_freedom(rows, noise, cov, s, Omega, R, D):
    found = []
    for k, row in enumerate(rows):
        c = row**2 * np.diag(D.T @ D) / np.diag(Omega) ** 2
        mean = noise[k, k] + row**2 @ own_variances(s, np.diag(Omega) ** 0.5, Omega, R, D)
        found.append(max(mean**2 / (c @ Omega**2 @ c), 1) + 2 * noise[k, k] / cov[k, k])
    return np.array(found)


def fitted_columns(moments, x):
    return np.column_stack([moments["jacobian"], *([x.one] * bool(x.one @ x.one > 1e-10))])


def variance(moments, s):
    """A function from weights on the original moments to their variance and degrees of freedom."""
    x = reference.repair(**moments, s=s)["symbols"]
    V = x.D.T @ moments["cov"] @ x.D
    Omega, R = precision(moments["cov"] + s * np.eye(len(x.r)), fitted_columns(moments, x), x.D)
    tau2 = own_variances(s, Omega @ x.D.T @ x.r, Omega, R, x.D)

    def of(rows):
        noise, centred = rows @ V @ rows.T, rows - rows.mean(axis=1, keepdims=True)
        spread = centred @ np.diag(tau2) @ centred.T
        cov = noise + positive_part(spread, noise + s * centred @ centred.T)
        return cov, degrees_of_freedom(centred, noise, cov, s, Omega, R, x.D)

    return of


def variance_test(moments, s):
    """The statistic and its degrees of freedom."""
    x = reference.repair(**moments, s=s)["symbols"]
    G, fitted = x.D.T @ moments["jacobian"], fitted_columns(moments, x)
    Sigma = moments["cov"] + s * np.eye(len(x.r))
    Omega, R = precision(Sigma, fitted, x.D)
    f, w = np.diag(G @ np.linalg.inv(G.T @ G) @ G.T), np.diag(Omega) / R
    size, noise = f / (f + f.mean()), w.mean() / (w + w.mean())
    bends = np.column_stack([G * size[:, None], G * noise[:, None], noise])
    Omega, _ = precision(Sigma, np.hstack([fitted, x.D @ bends]), x.D)
    z = Omega @ x.D.T @ x.r / np.diag(Omega) ** 0.5
    X = np.column_stack([size, noise**0, noise, noise**2])
    weights, df = np.linalg.pinv(X)[0], len(X) - 4
    left = np.abs(z) - X @ np.linalg.pinv(X) @ np.abs(z)
    ordinary = weights @ np.abs(z) / np.sqrt(left @ left / df * weights @ weights)
    correlations = Omega / np.sqrt(np.outer(np.diag(Omega), np.diag(Omega)))
    inflation = (weights * z) @ correlations @ (weights * z) / np.sum((weights * z) ** 2)
    return ordinary / max(inflation, 1) ** 0.5, df


def debiased(coefficients, C, P, a, D, params):
    """The covariance and degrees of freedom at the root `params`, and the score statistic."""
    pi, common = coefficients[:, 1:], a[:, None][:, : int(a @ a > 1e-10)]
    identity = np.eye(len(P))

    def omega(cov, fitted):
        return precision(cov, fitted, identity)[0] if fitted.size else np.linalg.inv(cov)

    def working(theta, fitted):
        line = np.append(1, -theta)
        c = np.trace(omega(P, common) @ np.einsum("uvij,u,v", C, line, line))
        c /= len(P) - common.shape[1]
        N = linalg.null_space(fitted.T) if fitted.size else identity
        values, vectors = np.linalg.eigh(N.T @ (c * P) @ N)
        return c, reference.reml_minimum(values, (vectors.T @ N.T @ coefficients @ line) ** 2)

    def parts(theta, c, tau2, fitted):
        line, Sigma = np.append(1, -theta), c * P + tau2 * identity
        Omega, mixed = omega(Sigma, common), np.einsum("uvij,v->uij", C, line)
        w, g = Omega @ pi, coefficients @ line
        noise = w.T @ np.einsum("uij,u", mixed, line) @ w
        noise += np.einsum("kij,lji->kl", Omega @ mixed[1:], Omega @ mixed[1:])
        left = D.T @ omega(Sigma, fitted) @ D, np.diag(D.T @ omega(identity, fitted) @ D), D
        spread = w.T @ D @ np.diag(own_variances(tau2, D.T @ Omega @ g, *left)) @ D.T @ w
        spread += positive_part(w.T @ (c * P) @ w - noise, w.T @ Sigma @ w)
        B = noise + positive_part(spread, w.T @ Sigma @ w)
        psi = w.T @ g - np.einsum("ij,kji->k", Omega, mixed[1:])
        H = w.T @ pi - np.einsum("ij,uvji->uv", Omega, C[1:, 1:])
        return psi, B, np.linalg.inv(H), noise, w.T @ D, left

    def score(theta):
        psi, B, *_ = parts(theta, *working(theta, common), common)
        return psi @ np.linalg.solve(B, psi)

    fitted, pooled = np.hstack([pi, common]), pi.T @ omega(P, common)
    c, tau2 = working(np.linalg.solve(pooled @ pi, pooled @ coefficients[:, 0]), fitted)
    _, B, bread, noise, rows, left = parts(params, c, tau2, fitted)
    cov = bread @ B @ bread
    df = degrees_of_freedom(bread @ rows, bread @ noise @ bread, cov, tau2, *left)
    return SimpleNamespace(cov=cov, df=df, score=score)
