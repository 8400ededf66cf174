"""The paper's formulas, transcribed literally with dense matrices. Slow, and shares no code."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import linalg


def as_list(names):
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def dummies(frame, names):
    codes = frame.groupby(names, observed=True).ngroup().to_numpy()
    return (codes[:, None] == np.arange(codes.max() + 1)).astype(float)


def instrument_sets(instruments, cells):
    """Pairs of some instruments and their cells."""
    if instruments and hasattr(as_list(instruments)[0], "cells"):
        return [(each.instruments, each.cells) for each in instruments]
    return [(instruments, cells)]


def clustered_gram(scores, data, cluster):
    """Σ ss′ over rows or clusters. Two ways count each pair of rows that shares either cluster."""
    if not cluster:
        return scores.T @ scores
    labels = [pd.DataFrame(data)[name].to_numpy() for name in as_list(cluster)]
    return scores.T @ np.any([each[:, None] == each for each in labels], axis=0) @ scores


def design(data, outcome, treatment, instruments=None, cells=None, controls=None, absorb=None):
    """y, T, Z and X, in which X may be rank-deficient."""
    frame = pd.DataFrame(data)
    ones = np.ones((len(frame), 1))
    Z = []
    for names, key in instrument_sets(instruments, cells):
        z = frame[as_list(names)].to_numpy(float) if names else ones
        cell = dummies(frame, as_list(key)) if key else ones
        Z.append((cell[:, :, None] * z[:, None, :]).reshape(len(frame), -1))
    x = [ones, frame[as_list(controls)].to_numpy(float)]
    x += [dummies(frame, as_list(name)) for name in as_list(absorb)]
    return (
        frame[outcome].to_numpy(float),
        frame[as_list(treatment)].to_numpy(float),
        np.hstack(Z),
        np.hstack(x),
    )


def partialled(data, weights=None, **roles):
    """The residuals of y, T and Z, and the rank of the controls. Weights scale the rows."""
    y, T, Z, X = design(data, **roles)
    if weights:
        root = np.sqrt(data[weights] / np.mean(data[weights]))
        y, T, Z, X = y * root, T * root[:, None], Z * root[:, None], X * root[:, None]
    columns = np.column_stack([y, T, Z])
    coefficients, _, rank, _ = np.linalg.lstsq(X, columns, rcond=1e-10)
    y, T, Z = np.hsplit(columns - X @ coefficients, [1, 1 + T.shape[1]])
    return y[:, 0], T, Z[:, (Z**2).sum(axis=0) > 1e-12], rank


def iv_moments(data, cluster=None, weighting="2sls", differenced=False, **roles):
    clusters = dummies(pd.DataFrame(data), [cluster]) if cluster else None
    return partialled_moments(*partialled(data, **roles)[:3], weighting, differenced, clusters)


def two_way_moments(data, cluster, **options):
    """With V as the two ways give it, which may have negative eigenvalues."""
    frame = pd.DataFrame(data)
    frame["both"] = frame.groupby(cluster).ngroup()
    columns = {name: column.to_numpy() for name, column in frame.items()}
    one, other, both = (iv_moments(columns, each, **options) for each in (*cluster, "both"))
    return one | {"cov": one["cov"] + other["cov"] - both["cov"]}


def without_negative_eigenvalues(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) @ vectors.T


def partialled_moments(y, T, Z, weighting="2sls", differenced=False, clusters=None):
    n = len(y)
    S = Z.T @ Z / n
    values, vectors = np.linalg.eigh(S)
    D = vectors[:, values > 1e-10 * values[-1]].T
    if len(D) == len(S):
        D = np.eye(len(S))
    inverse, W = D @ np.linalg.pinv(S, rtol=1e-10), D @ S @ D.T
    if differenced and np.abs(D.sum(axis=1)).max() > 1e-8:
        contrasts = linalg.null_space(D.sum(axis=1)[None]).T
        D, inverse = contrasts @ D, contrasts @ inverse
        W = np.linalg.inv(contrasts @ np.linalg.inv(W) @ contrasts.T)
    delta, pi = inverse @ (Z.T @ y) / n, inverse @ (Z.T @ T) / n
    if weighting == "identity":
        W = np.eye(len(W))
    theta = np.linalg.solve(pi.T @ W @ pi, pi.T @ W @ delta)
    scores = (y - T @ theta)[:, None] * Z
    if clusters is not None:
        scores = clusters.T @ scores
    V = inverse @ (scores.T @ scores / n) @ inverse.T
    if weighting == "efficient":
        W = np.linalg.inv(V)
        theta = np.linalg.solve(pi.T @ W @ pi, pi.T @ W @ delta)
    return {
        "params": theta,
        "values": delta - pi @ theta,
        "jacobian": -pi,
        "weight": W,
        "cov": V,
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
        "symbols": SimpleNamespace(r=r, L=L, M=M, M_mu=M_mu, Sigma=Sigma, one=one, D=D, Q=Q),
    }


def oracle(moments, mu, sigma2):
    """The estimate and covariance of oracle BC, then those of oracle EB."""
    found, n = repair(**moments, s=sigma2), moments["nobs"]
    x, Pi = found["symbols"], found["matrices"]["Pi"]
    bc = moments["params"] - mu * x.L @ x.one / np.sqrt(n)
    eb = bc - x.L @ Pi @ (x.r - mu * x.one) / np.sqrt(n)
    L_eb = x.L @ (np.eye(len(Pi)) - Pi)
    return bc, x.L @ x.Sigma @ x.L.T / n, eb, L_eb @ x.Sigma @ L_eb.T / n


def j_dispersion(moments):
    """The J-based σ² before truncation, after refitting with W = V⁻¹."""
    G, W, g = moments["jacobian"], np.linalg.inv(moments["cov"]), moments["values"]
    g = g - G @ np.linalg.solve(G.T @ W @ G, G.T @ W @ g)
    found = repair(**moments | {"weight": W, "values": g})
    x, (m, p) = found["symbols"], G.shape
    M1 = x.M @ x.one
    mu = M1 @ W @ x.r / (M1 @ W @ M1) if found["kappa"] else 0.0
    excess = x.r @ W @ x.r - (m - p) - mu**2 * M1 @ W @ M1
    return excess / (np.trace(W @ x.M @ x.M.T) - M1 @ W @ M1 / x.D.shape[1])


def fixed_effects(moments):
    """[G, 1], or G alone if μ is unidentified; and r."""
    found = repair(**moments)
    G, x = moments["jacobian"], found["symbols"]
    return np.column_stack([G, x.one]) if found["kappa"] else G, x.r


def reml_deviance(moments, s):
    """The textbook restricted likelihood of r ~ N(Xβ, V + sI), times -2."""
    X, r = fixed_effects(moments)
    inverse = np.linalg.inv(moments["cov"] + s * np.eye(len(r)))
    information = X.T @ inverse @ X
    e = r - X @ np.linalg.solve(information, X.T @ inverse @ r)
    return np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1] + e @ inverse @ e


def predicted_errors(moments, s):
    """Henderson's mixed-model equations: b, then b - mean(b), each with its error variances."""
    (X, r), D = fixed_effects(moments), repair(**moments)["symbols"].D
    count, k = D.shape[1], X.shape[1]
    both, precision = np.hstack([X, D]), np.linalg.inv(moments["cov"])
    cov = np.linalg.inv(both.T @ precision @ both + np.diag([0] * k + [1 / s] * count))
    effects = cov @ both.T @ precision @ r
    to_b = np.hstack([np.zeros((count, k - 1)), np.ones((count, 1)), np.eye(count)])
    to_deviations = to_b - to_b.mean(axis=0)
    return [x for A in (to_b, to_deviations) for x in (A @ effects, np.diag(A @ cov @ A.T))]


def feature_test(moments, features):
    """The joint statistic, t statistics and visible shares, for independent columns of features."""
    found = repair(**moments)
    x, centred = found["symbols"], features - features.mean(axis=0)
    Xi = x.D @ centred
    sums = Xi.T @ (x.r - found["mu"] * x.M @ x.one)
    Omega = Xi.T @ x.M @ x.M_mu @ x.Sigma @ x.M_mu.T @ x.M.T @ Xi
    X = fixed_effects(moments)[0]
    left = Xi - X @ np.linalg.lstsq(X, Xi)[0]
    shares = (left**2).sum(axis=0) / (centred**2).sum(axis=0)
    return sums @ np.linalg.solve(Omega, sums), sums / np.sqrt(np.diag(Omega)), shares


def mbtsls(y, T, Z, L, differenced=False):
    """The k-class form of the paper's Appendix C, and the variance of Kolesár et al. (2015)."""
    moments, n, Y = partialled_moments(y, T, Z, differenced=differenced), len(y), np.c_[y, T]
    pi = -moments["jacobian"][:, 0]
    coefficients, K = np.c_[moments["values"] + pi * moments["params"], pi], len(pi)
    P, total = coefficients.T @ moments["weight"] @ coefficients, Y.T @ Y / n
    k = (1 - L / n) / (1 - K / n - L / n)
    beta = ((1 - k) * total[0, 1] + k * P[0, 1]) / ((1 - k) * total[1, 1] + k * P[1, 1])
    a, Omega, A = K / n, n * (total - P) / (n - K - L), np.array([[1, -beta], [0, 1]])
    Sigma, Gamma, tau = A @ Omega @ A.T, A @ (P - a * Omega) @ A.T, a * k
    variance = Sigma[0, 0] * Gamma[1, 1] + tau * (Sigma[0, 0] * Sigma[1, 1] + Sigma[0, 1] ** 2)
    variance += max(Gamma[0, 0], 0) * (Sigma[1, 1] + Gamma[1, 1] / a)
    return beta, np.sqrt(variance / Gamma[1, 1] ** 2 / n)


def table_one_draw(y, t, z, cell, errors):
    """The five estimates of Table 1, their standard errors and J, for one simulated data set."""
    Z = np.zeros((len(y), len(errors)))
    Z[z, cell[z]] = 1
    Z -= Z.mean(axis=0)
    moments = partialled_moments(y - y.mean(), (t - t.mean())[:, None], Z)
    found = repair(**moments)
    bc, bc_cov, eb, eb_cov = oracle(moments, errors.mean(), errors.var(ddof=1))
    params = [found["gmm"], found["bc"], found["eb"], bc, eb]
    covs = [found["cov_gmm"], found["cov_bc"], found["cov_eb"], bc_cov, eb_cov]
    return np.concatenate([np.ravel(params), np.sqrt(np.ravel(covs)), [found["J"]]])


def pseudoinverse(matrix, rank):
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors[:, -rank:] / values[-rank:] @ vectors[:, -rank:].T


def all_permutations(b):
    """Every ordering of the centred b, as rows."""
    return np.array(list(itertools.permutations(b - np.mean(b))))


def weighted_design(data, weights=None, **roles):
    """y, T, Z and X as `design` gives them, with the rows scaled by the roots of any weights."""
    root = np.sqrt(np.asarray(data[weights], float)) if weights else np.ones(1)
    y, T, Z, X = design(data, **roles)
    return y * root, T * root[:, None], Z * root[:, None], X * root[:, None]


def orthonormal(X):
    lengths = np.linalg.norm(X, axis=0)
    return linalg.orth(X[:, lengths > 0] / lengths[lengths > 0], rcond=1e-9)


def joint_estimates(data, cluster=None, lost=None, **roles):
    """(δ, π), their covariances C[u, v], P and the mean direction, in a basis of the range of S.

    `lost` is the share of the noise that a degrees-of-freedom factor restores, in place of h.
    """
    y, T, Z, _ = partialled(data, **roles)
    h = (orthonormal(np.hstack(weighted_design(data, **roles)[2:])) ** 2).sum(axis=1)
    values, vectors = np.linalg.eigh(Z.T @ Z)
    D = vectors[:, values > 1e-10 * values[-1]].T
    Z, Y = Z @ D.T, np.c_[y, T]
    P = np.linalg.inv(Z.T @ Z)
    coefficients = P @ Z.T @ Y
    left = np.where(h < 1 - 1e-8, 1 - h, np.inf) if lost is None else np.full(len(h), 1 - lost)
    scores = ((Y - Z @ coefficients) / np.sqrt(left)[:, None]).T[:, :, None] * (Z @ P)
    if cluster:
        scores = dummies(pd.DataFrame(data), [cluster]).T @ scores
    C = scores.mT[:, None] @ scores[None]
    return {"coefficients": coefficients, "C": (C + C.mT) / 2, "P": P, "a": D.sum(axis=1)}


def lost_freedom(data, cluster=None, weights=None, **roles):
    """The share of the noise that `docs/method.md` restores where it does not use leverages."""
    frame, (_, _, Z, L) = pd.DataFrame(data), partialled(data, weights=weights, **roles)
    n, K = len(frame), np.linalg.matrix_rank(Z, rtol=1e-8)
    frame["w"], cells = frame[weights] if weights else 1.0, as_list(roles.get("cells"))
    by_cell = frame.groupby(cells or np.zeros(n))["w"]

    def lies_within(finer, coarser):
        return all(frame.groupby(finer)[name].nunique().max() == 1 for name in coarser)

    effects = []
    for name in sorted(as_list(roles.get("absorb")), key=lambda name: -frame[name].nunique()):
        effects += [] if any(lies_within(finer, [name]) for finer in effects) else [name]
    inner = [name for name in effects if lies_within(name, cells)]
    if not cluster:
        h = by_cell.apply(lambda w: (w @ w) / w.sum() ** 2)
        is_absorbed, per_cell = (
            bool(inner or not cells),
            len(as_list(roles.get("instruments"))) or 1,
        )
        beyond_cells = max(L - len(h) * is_absorbed, 0) * (h * by_cell.size()).mean() / n
        return max((K + L) / n, h.mean() * (per_cell + is_absorbed) + beyond_cells)
    nested = min(L, sum(frame[name].nunique() for name in effects if lies_within(name, [cluster])))
    w, versions = frame[["w"]].to_numpy(), [design(data, **roles)[2]]
    varies = (versions[0] ** 2).sum(axis=0) > 0
    if inner or not cells:
        F = dummies(frame, inner[:1]) if inner else np.ones((n, 1))
        versions.append(versions[0] - F @ ((F * w).T @ versions[0] / (F.T @ w)))
        varies = (versions[1] ** 2).sum(axis=0) > 1e-12
    sums = [dummies(frame, [cluster]).T @ (w * each[:, varies] ** 2) for each in versions]
    concentration = np.max([((s / s.sum(axis=0)) ** 2).sum(axis=0) for s in sums], axis=0).mean()
    beyond_cells = max(L - nested - by_cell.ngroups * (len(versions) - 1), 0)
    return max((K + L - nested) / (n - nested), concentration + beyond_cells / (n - nested))


def debiased(coefficients, C, P, a):
    """The estimate, its covariance and strength, and the score statistic as a function of θ."""
    pi, (m, p) = coefficients[:, 1:], coefficients[:, 1:].shape
    common = a[:, None][:, : int(a @ a > 1e-10 * m)]
    K = linalg.null_space(common.T) if common.size else np.eye(m)

    def omega(A):
        return K @ np.linalg.inv(K.T @ A @ K) @ K.T

    def noise(theta):
        line = np.append(1, -np.asarray(theta))
        with_moments = np.einsum("uvij,v->uij", C, line)
        whole = np.einsum("uij,u->ij", with_moments, line)
        return whole, with_moments[1:], np.trace(omega(P) @ whole) / K.shape[1]

    def weights(theta, fixed):
        c, g = noise(theta)[2], coefficients @ np.append(1, -np.asarray(theta))
        N = linalg.null_space(fixed.T) if fixed.size else np.eye(m)
        values, vectors = np.linalg.eigh(N.T @ (c * P) @ N)
        tau2 = reml_minimum(values, (vectors.T @ N.T @ g) ** 2)
        return omega(c * P + tau2 * np.eye(m)), tau2

    def psi_and_b(theta, Omega, tau2):
        whole, mixed, _ = noise(theta)
        psi = pi.T @ Omega @ coefficients @ np.append(1, -np.asarray(theta))
        B = pi.T @ Omega @ (whole + tau2 * np.eye(m)) @ Omega @ pi
        B += [[np.trace(Omega @ one @ Omega @ other) for other in mixed] for one in mixed]
        return psi - [np.trace(Omega @ each) for each in mixed], B

    def score(theta):
        psi, B = psi_and_b(theta, *weights(theta, common))
        return psi @ np.linalg.solve(B, psi)

    first = np.linalg.solve(pi.T @ omega(P) @ pi, pi.T @ omega(P) @ coefficients[:, 0])
    Omega, tau2 = weights(first, np.hstack([pi, common]))
    traces = np.einsum("ij,uvji->uv", Omega, C[1:, 1:])
    H = pi.T @ Omega @ pi - traces
    params = np.linalg.solve(H, psi_and_b(np.zeros(p), Omega, tau2)[0])
    cov = np.linalg.inv(H) @ psi_and_b(params, Omega, tau2)[1] @ np.linalg.inv(H)
    strength = linalg.eigh(H, traces, eigvals_only=True)[0]
    return SimpleNamespace(params=params, cov=cov, strength=strength, score=score)


def reml_minimum(values, squares):
    """By a fine grid, and then by bisection of the slope."""
    grid = np.append(0, np.geomspace(1e-6 * values[0], 4 * squares.max() + values[0], 4000))
    variances = np.add.outer(grid, values)
    best = (np.log(variances) + squares / variances).sum(axis=1).argmin()
    low, high = grid[max(best - 1, 0)], grid[best + 1]
    for _ in range(80):
        s = (low + high) / 2
        is_falling = np.sum(1 / (values + s) - squares / (values + s) ** 2) < 0
        low, high = (s, high) if is_falling else (low, s)
    return low


def ujive(data, cluster=None, **roles):
    """The estimate, its covariance and the rows kept, with rows dropped until no leverage is 1."""
    frame = pd.DataFrame(data)
    while True:
        y, T, Z, X = weighted_design(frame, **roles)
        whole, controls = orthonormal(np.hstack([Z, X])), orthonormal(X)
        h_x, h_w = ((basis**2).sum(axis=1, keepdims=True) for basis in (whole, controls))
        if h_x.max() < 1 - 1e-8:
            break
        frame = frame[h_x[:, 0] < 1 - 1e-8]
    e, (y_net, T_net) = T - whole @ (whole.T @ T), (a - controls @ (controls.T @ a) for a in (y, T))
    F = T_net - e - e * (h_x - h_w) / (1 - h_x)
    bread = np.linalg.inv(F.T @ T)
    params = bread @ F.T @ y
    scores = F * (y_net - T_net @ params)[:, None]
    return params, bread @ clustered_gram(scores, frame, cluster) @ bread.T, len(frame)


def liml(y, T, Z):
    """The k-class form, with k the least root of det(Y′Y - k·Y′MY), and its usual covariance."""
    Y, basis = np.c_[y, T], orthonormal(Z)
    total = Y.T @ Y
    left = total - Y.T @ basis @ basis.T @ Y
    form = total - linalg.eigh(total, left, eigvals_only=True)[0] * left
    params = np.linalg.solve(form[1:, 1:], form[1:, 0])
    return params, np.mean((y - T @ params) ** 2) * np.linalg.inv(form[1:, 1:])


def nested_bc_cov(moments, clusters):
    """Σ cc′ over the clusters, with c = ℓ_g R_gg⁻¹ u_g. The basis may have lost only the mean."""
    found = repair(**moments | {"cov": np.eye(len(moments["values"]))})
    x, rows = found["symbols"], found["matrices"]["bc"]
    R = x.D.T @ x.M @ x.M_mu @ x.D
    u = R @ x.D.T @ moments["values"]
    each = (np.flatnonzero(clusters == g) for g in np.unique(clusters))
    changes = np.array([rows[:, at] @ np.linalg.solve(R[np.ix_(at, at)], u[at]) for at in each])
    return changes.T @ changes
