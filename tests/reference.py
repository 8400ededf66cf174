"""The paper's formulas, transcribed literally with dense matrices. Slow, and shares no code."""

import itertools

import numpy as np
import pandas as pd


def as_list(names):
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def dummies(frame, names):
    codes = frame.groupby(names, observed=True).ngroup().to_numpy()
    return (codes[:, None] == np.arange(codes.max() + 1)).astype(float)


def design(data, outcome, treatment, instruments=None, cells=None, controls=None, absorb=None):
    """y, T, Z and X, in which X may be rank-deficient."""
    frame = pd.DataFrame(data)
    ones = np.ones((len(frame), 1))
    z = frame[as_list(instruments)].to_numpy(float) if instruments else ones
    cell = dummies(frame, as_list(cells)) if cells else ones
    x = [ones, frame[as_list(controls)].to_numpy(float)]
    x += [dummies(frame, [name]) for name in as_list(absorb)]
    return (
        frame[outcome].to_numpy(float),
        frame[as_list(treatment)].to_numpy(float),
        (cell[:, :, None] * z[:, None, :]).reshape(len(frame), -1),
        np.hstack(x),
    )


def iv_moments(data, **roles):
    y, T, Z, X = design(data, **roles)
    n = len(y)
    y, T, Z = (a - X @ np.linalg.lstsq(X, a, rcond=1e-10)[0] for a in (y, T, Z))
    Z = Z[:, (Z**2).sum(axis=0) > 1e-12]
    S = Z.T @ Z / n
    values, vectors = np.linalg.eigh(S)
    D = vectors[:, values > 1e-10 * values[-1]].T
    if len(D) == len(S):
        D = np.eye(len(S))
    inverse = D @ np.linalg.pinv(S, rtol=1e-10)
    delta, pi, W = inverse @ Z.T @ y / n, inverse @ Z.T @ T / n, D @ S @ D.T
    theta = np.linalg.solve(pi.T @ W @ pi, pi.T @ W @ delta)
    contributions = (y - T @ theta)[:, None] * Z @ inverse.T
    return {
        "params": theta,
        "values": delta - pi @ theta,
        "jacobian": -pi,
        "weight": W,
        "cov": contributions.T @ contributions / n,
        "nobs": n,
        "basis": D,
    }


def repair(params, values, jacobian, weight, cov, nobs, basis=None, s=None):
    """Everything the paper defines, with EB at variance `s` if that is given."""
    G, W, V, n = jacobian, weight, cov, nobs
    m, p = G.shape
    D = np.eye(m) if basis is None else basis
    identity, one, count = np.eye(m), D.sum(axis=1), D.shape[1]
    Q = identity - np.outer(one, one) / count
    r = np.sqrt(n) * values
    L = -np.linalg.solve(G.T @ W @ G, G.T @ W)
    M = identity + G @ L
    M1 = M @ one
    kappa = M1 @ M1 / count
    identified = kappa > 1e-10
    mu = M1 @ r / (M1 @ M1) if identified else 0.0
    M_mu = identity - np.outer(one, M.T @ M1) / (M1 @ M1) if identified else identity
    raw = (np.sum((r - mu * M1) ** 2) - np.trace(M @ V @ M.T)) / np.trace(M.T @ M @ Q)
    Sigma = V + (max(raw, 0) if s is None else s) * Q
    Sigma_mu = M_mu @ Sigma @ M_mu.T
    Pi = Sigma_mu @ M.T @ pseudoinverse(M @ Sigma_mu @ M.T, m - p - identified) @ M
    bc = params - mu * L @ one / np.sqrt(n)
    eb = bc - L @ Pi @ (r - mu * one) / np.sqrt(n)
    L_bc, L_eb = L @ M_mu, L @ (identity - Pi) @ M_mu
    V_bc, V_eb = L_bc @ Sigma @ L_bc.T, L_eb @ Sigma @ L_eb.T
    gain = pseudoinverse(V_bc - V_eb, min(p, m - p - identified))
    return {
        "gmm": params,
        "bc": bc,
        "eb": eb,
        "cov_gmm": L @ V @ L.T / n,
        "cov_bc": V_bc / n,
        "cov_eb": V_eb / n,
        "mu": mu,
        "sigma2_raw": raw,
        "sigma2": max(raw, 0),
        "kappa": kappa if identified else 0.0,
        "J": r @ np.linalg.solve(V, r),
        "hausman": n * (eb - bc) @ gain @ (eb - bc),
        "leverage_bc": np.diag(D.T @ L_bc.T @ np.linalg.solve(V_bc, L_bc @ D)).max(),
        "leverage_eb": np.diag(D.T @ L_eb.T @ np.linalg.solve(V_eb, L_eb @ D)).max(),
        "matrices": {"Pi": Pi, "M": M @ D, "M_mu": M_mu, "bc": L_bc @ D, "eb": L_eb @ D},
    }


def pseudoinverse(matrix, rank):
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors[:, -rank:] / values[-rank:] @ vectors[:, -rank:].T


def all_permutations(b):
    """Every ordering of the centred b, as rows."""
    return np.array(list(itertools.permutations(b - np.mean(b))))
