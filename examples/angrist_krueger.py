"""Returns to schooling under the four control specifications of Kline (2026), side by side.

FILE is a Parquet extract of the Angrist and Krueger (1991) census sample, with the columns of
`ak80` in the R package ManyIV. That extract holds men born in 1930-39. The paper uses men born
in 1940-49, so its figures differ.
"""

import argparse
import textwrap
import warnings

import pandas as pd

import ebgmm_fast as ebgmm

COLUMNS = ["lwage", "education", "qob", "sob", "age", "black", "married", "smsa", "division"]
AGE, COVARIATES = ["age", "age2"], ["black", "married", "smsa"]
SPECIFICATIONS = {
    "SOB": ([], ["sob"]),
    "SOB+age": (AGE, ["sob"]),
    "SOB+cov": (COVARIATES, ["sob", "division"]),
    "SOB+cov+age": (COVARIATES + AGE, ["sob", "division"]),
}


def load(path: str) -> pd.DataFrame:
    frame = pd.read_parquet(path)
    if absent := [name for name in COLUMNS if name not in frame]:
        raise ValueError(f"it lacks the columns {', '.join(absent)}")
    late = frame["qob"].astype(str).map({"Q1": 0, "Q2": 1, "Q3": 1, "Q4": 1})
    if (late.isna() & frame["qob"].notna()).any():
        raise ValueError("qob must hold Q1, Q2, Q3 or Q4")
    return frame.assign(late=late, age2=frame["age"].astype(float) ** 2)


def column(fit: ebgmm.Fit) -> list[tuple[str, str]]:
    rows = []
    for name, estimate in (("GMM (2SLS)", fit.gmm), ("BC", fit.bc), ("EB", fit.eb)):
        rows += [(name, f"{estimate.params[0]:.4f}"), ("", f"({estimate.std_errors[0]:.4f})")]
    return [
        *rows,
        ("μ", f"{fit.mu:.2f}"),
        ("σ²", f"{fit.sigma2:.2f}"),
        ("κ", f"{fit.kappa:.3f}"),
        ("J [df]", f"{fit.j_test.statistic:.2f} [{fit.j_test.df}]"),
        ("Leverage, BC", f"{fit.leverage_bc:.4f}"),
        ("Leverage, EB", f"{fit.leverage_eb:.4f}"),
        ("Hausman p-value", f"{fit.hausman.pvalue:.2f}"),
        ("n", f"{fit.nobs:,}"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", metavar="FILE")
    path = parser.parse_args().file
    try:
        frame = load(path)
    except (OSError, ValueError) as error:
        parser.error(f"cannot use {path}: {error}")

    warnings.simplefilter("ignore", ebgmm.InferenceWarning)  # each is printed below, as a note
    roles = {"outcome": "lwage", "treatment": "education", "instruments": "late", "cells": "sob"}
    fits = {
        name: ebgmm.iv(frame, **roles, controls=controls, absorb=absorb)
        for name, (controls, absorb) in SPECIFICATIONS.items()
    }
    print("Returns to education. Instruments: born after the first quarter × state of birth (SOB)")
    print(" " * 18 + "".join(f"{name:>15}" for name in fits))
    for row in zip(*map(column, fits.values()), strict=True):
        print(f"{row[0][0]:<18}" + "".join(f"{value:>15}" for _, value in row))
    print("Standard errors in parentheses: robust for GMM, misspecification-aware for BC and EB.\n")
    for name, fit in fits.items():
        for note in fit.notes:
            print(textwrap.fill(f"{name}: {note}", 86, subsequent_indent="  "))


if __name__ == "__main__":
    main()
