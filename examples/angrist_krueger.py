"""Returns to schooling under the four control specifications of Kline (2026), side by side.

FILE is one of two forms of the Angrist and Krueger (1991) census sample:

* NEW7080.dta from the Angrist Data Archive, which holds the paper's cohort, men born in 1940-49.
  Its columns are mapped as in public replication code. The script has not been run on that file.
* A Parquet extract with the columns of `ak80` in the R package ManyIV. That holds men born in
  1930-39, so its figures differ from the paper's.
"""

import argparse
import textwrap
import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd

import ebgmm_fast as ebgmm

Column = list[tuple[str, str]]

COLUMNS = ["lwage", "education", "qob", "sob", "age", "black", "married", "smsa", "division"]
ROLES = {"outcome": "lwage", "treatment": "education", "instruments": "late", "cells": "sob"}
AGE, COVARIATES = ["age", "age2"], ["black", "married", "smsa"]
SPECIFICATIONS = {
    "SOB": {"absorb": ["sob"]},
    "SOB+age": {"controls": AGE, "absorb": ["sob"]},
    "SOB+cov": {"controls": COVARIATES, "absorb": ["sob", "division"]},
    "SOB+cov+age": {"controls": COVARIATES + AGE, "absorb": ["sob", "division"]},
}

# Each Census region's states, with their FIPS codes.
REGIONS = {
    "Northeast": "CT09 MA25 ME23 NH33 NJ34 NY36 PA42 RI44 VT50",
    "Midwest": "IA19 IL17 IN18 KS20 MI26 MN27 MO29 ND38 NE31 OH39 SD46 WI55",
    "South": "AL01 AR05 DC11 DE10 FL12 GA13 KY21 LA22 MD24 MS28 NC37 OK40 SC45 TN47 TX48 VA51 WV54",
    "West": "AK02 AZ04 CA06 CO08 HI15 ID16 MT30 NM35 NV32 OR41 UT49 WA53 WY56",
}
REGION_OF = {state[:2]: region for region, states in REGIONS.items() for state in states.split()}
STATE_OF = {int(state[2:]): state[:2] for states in REGIONS.values() for state in states.split()}

# NEW7080.dta has no column names. These agree between the archive's own Stata programs and
# data-raw/ak.R in ManyIV; the latter adds that v17 is the state of birth's FIPS code.
ARCHIVE_NAMES = {
    "v2": "age",
    "v4": "education",
    "v9": "lwage",
    "v10": "married",
    "v16": "census",
    "v17": "sob",
    "v18": "qob",
    "v19": "black",
    "v20": "smsa",
    "v27": "yob",
}
ARCHIVE_DIVISIONS = ["v13", "v11", "v5", "v24", "v21", "v6", "v25", "v12"]  # none set: Pacific
COHORTS = {"1930-39": (30, 329_509), "1940-49": (40, 486_926)}  # first year and published size


def read_archive(path: Path, cohort: str) -> pd.DataFrame:
    raw = pd.read_stata(path, convert_categoricals=False)
    require_columns(raw, [*ARCHIVE_NAMES, *ARCHIVE_DIVISIONS])
    frame, (first_year, size) = raw.rename(columns=ARCHIVE_NAMES), COHORTS[cohort]
    frame = frame[
        (frame["census"] == 80) & (frame["yob"] % 100).between(first_year, first_year + 9)
    ]
    if frame.empty:
        raise ValueError(f"it has no men born in {cohort} in the 1980 census")
    print(f"Men born in {cohort}: {len(frame):,} rows, where the published sample has {size:,}.")
    return frame.assign(
        age=frame["age"].astype(float) - 1900,  # the 1980 rows hold age plus 1900
        qob=recode(frame["qob"], {k: f"Q{k}" for k in (1, 2, 3, 4)}),
        sob=recode(frame["sob"], STATE_OF),
        division=frame[ARCHIVE_DIVISIONS].astype(float) @ range(1, 9),
    )


def load(path: Path, cohort: str | None) -> pd.DataFrame:
    if not path.exists():
        raise ValueError("there is no such file")
    if path.suffix.lower() == ".dta":
        frame = read_archive(path, cohort or "1940-49")
    elif cohort:
        raise ValueError("--cohort applies only to NEW7080.dta")
    else:
        frame = pd.read_parquet(path)
    require_columns(frame, COLUMNS)
    return frame.assign(
        late=recode(frame["qob"], {"Q1": 0, "Q2": 1, "Q3": 1, "Q4": 1}),
        age2=frame["age"].astype(float) ** 2,
    )


def require_columns(frame: pd.DataFrame, names: list[str]) -> None:
    if absent := [name for name in names if name not in frame]:
        raise ValueError(f"it lacks the columns {', '.join(absent)}")


def recode(column: pd.Series, codes: dict) -> pd.Series:
    if unknown := [value for value in column.dropna().unique().tolist() if value not in codes]:
        raise ValueError(f"{column.name} holds {unknown[0]!r}, which is not a known code")
    return column.astype(object).map(codes)


def with_error(name: str, estimate, decimals: int = 4) -> Column:
    value, error = estimate.params[0], estimate.std_errors[0]
    return [(name, f"{value:.{decimals}f}"), ("", f"({error:.{decimals}f})")]


def estimates(fit: ebgmm.Fit) -> Column:
    return [
        *with_error("GMM (2SLS)", fit.gmm),
        *with_error("BC", fit.bc),
        *with_error("EB", fit.eb),
        ("μ", f"{fit.mu:.2f}"),
        ("σ²", f"{fit.sigma2:.2f}"),
        ("κ", f"{fit.kappa:.3f}"),
        ("J [df]", f"{fit.j_test.statistic:.2f} [{fit.j_test.df}]"),
        ("Leverage, BC", f"{fit.leverage_bc:.4f}"),
        ("Leverage, EB", f"{fit.leverage_eb:.4f}"),
        ("Hausman p-value", f"{fit.hausman.pvalue:.2f}"),
        ("First-stage F", f"{fit.first_stage_f:.2f}"),
        ("n", f"{fit.nobs:,}"),
    ]


def exchangeability(test) -> Column:
    each = zip(test.names, test.tstats, test.visible_shares, strict=True)
    cells = {name.removeprefix("region="): f"{t:.2f} [{share:.0%}]" for name, t, share in each}
    return [
        *((name.capitalize(), cells[name]) for name in ("cell noise", *REGIONS) if name in cells),
        ("χ² [df]", f"{test.statistic:.2f} [{test.df}]"),
        ("p-value", f"{test.pvalue:.2f}"),
    ]


def visual_iv(line) -> Column:
    return [
        *with_error("Intercept μ_W/√n", line.intercept),
        *with_error("Implied μ_W", line.mu, decimals=2),
        *with_error("Slope", line.slope),
    ]


def show(title: str, column: Callable[[str], Column], footer: str) -> None:
    print(f"{title}\n{'':<18}" + "".join(f"{name:>15}" for name in SPECIFICATIONS))
    for row in zip(*map(column, SPECIFICATIONS), strict=True):
        print(f"{row[0][0]:<18}" + "".join(f"{value:>15}" for _, value in row))
    print(f"{footer}\n")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", metavar="FILE", type=Path)
    parser.add_argument("--cohort", choices=COHORTS, help="of NEW7080.dta; default: 1940-49")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ebgmm.InferenceWarning)  # each is printed below, as a note
    try:
        frame = load(options.file, options.cohort)
        ols = {name: ebgmm.ols(frame, **ROLES, **more) for name, more in SPECIFICATIONS.items()}
        fits = {name: ebgmm.iv(frame, **ROLES, **more) for name, more in SPECIFICATIONS.items()}
        regions = {"region": REGION_OF}
        tests = {name: fit.feature_test(regions, cell_noise=True) for name, fit in fits.items()}
    except (OSError, ValueError) as error:
        parser.error(f"cannot use {options.file}: {error}")

    show(
        "Returns to education. Instruments: born after the first quarter × state of birth (SOB)",
        lambda name: with_error("OLS", ols[name]) + estimates(fits[name]),
        "Standard errors: robust for OLS and GMM, misspecification-aware for BC and EB.",
    )
    show(
        "Exchangeability: do the states' errors follow their noise or their region?",
        lambda name: exchangeability(tests[name]),
        "t statistics, with the share of each feature's variance that the test can see.",
    )
    show(
        "Visual IV: reduced forms on first stages, with an intercept",
        lambda name: visual_iv(fits[name].visual_iv()),
        "Conventional GLS standard errors.",
    )
    names_by_note: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for note in fit.notes + tests[name].notes:
            names_by_note.setdefault(note, []).append(name)
    for note, names in names_by_note.items():
        print(textwrap.fill(f"{', '.join(names)}: {note}", 86, subsequent_indent="  "))


if __name__ == "__main__":
    main()
