"""Several fits and single estimates side by side, as text, Markdown, LaTeX and HTML."""

import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from itertools import chain

from . import html
from .layout import WIDTH, bullets, number, shared_format, table
from .text import (
    ESTIMATORS,
    Plain,
    assumptions,
    ignored_by_f,
    ratio_text,
    score_set_text,
    strength_text,
    why_no_mean,
)

Rows = list[list[str]]


def _greek(letter: str) -> str:
    """The LaTeX command for a Greek letter."""
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return rf"$\{name if letter.islower() else name.title()}$"


_LATEX = {
    **{mark: rf"\{mark}" for mark in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "…": r"\ldots{}"},
    **{"[": "{[}", "]": "{]}", "*": "{*}"},  # after a line break, these would be its arguments
    **{chr(k): _greek(chr(k)) for k in (*range(0x3B1, 0x3BF), 0x3C0, 0x3C1, *range(0x3C3, 0x3CA))},
    **{letter: _greek(letter) for letter in "ΓΔΘΛΞΠΣΥΦΨΩ"},
    **{"×": r"$\times$", "≥": r"$\geq$", "≤": r"$\leq$", "′": "$'$", "√": r"$\surd$", "²": "$^2$"},
}


class ComparisonTable:
    """Several fits and single estimates side by side, made by `table`.

    Print it, or call `to_markdown`, `to_latex` or `to_html`. Each form has the estimates with their
    standard errors, the diagnostics, the models and the fits' notes. Labels are escaped, so they
    are never read as markup.

    Parameters
    ----------
    fits : mapping from str to dict
        Each column's title, and the `to_dict()` of its result.
    """

    _assumptions = assumptions()  # for tables that were stored without their own

    def __init__(self, fits: Mapping[str, Plain]) -> None:
        each = list(fits.values())
        names = dict.fromkeys(name for fit in each for name in fit["param_names"])
        roles = _merged(list(fit["model"]) for fit in each)
        described = [[role, *(fit["model"].get(role, "") for fit in each)] for role in roles]
        estimators = [fit.get("estimator", "") for fit in each]
        is_titled = all(name in ("", title) for name, title in zip(estimators, fits, strict=True))
        blocks = [] if is_titled else [[["Estimator", *estimators]]]
        blocks += [*(_estimates(name, each) for name in names), _diagnostics(each), described]
        self._header, self._blocks = ["", *fits], [block for block in blocks if block]
        columns: dict[str, list[str]] = {}
        for title, fit in fits.items():
            for note in fit["notes"]:
                columns.setdefault(note, []).append(title)
        self._notes = [f"{', '.join(titles)}: {note}" for note, titles in columns.items()]
        self._assumptions = assumptions(*each)

    @property
    def _footer(self) -> str:
        return f"Standard errors in parentheses. {self._assumptions}".strip()

    def to_markdown(self) -> str:
        """Write the table in Markdown.

        Returns
        -------
        str
            A pipe table, followed by its notes.
        """

        def plain(text: str) -> str:
            text = re.sub(r"([\\`*_\[\]<>|~$&#])", r"\\\1", " ".join(text.splitlines()))
            return re.sub("^  ", "&emsp;", text)

        rows = [self._header, *chain(*self._blocks)]
        lines = [f"| {' | '.join(map(plain, row))} |" for row in rows]
        lines.insert(1, "|:--" + "|--:" * (len(self._header) - 1) + "|")
        notes = [f"- {plain(note)}" for note in self._notes]
        return "\n\n".join(filter(None, ["\n".join(lines), self._footer, "\n".join(notes)])) + "\n"

    def to_latex(self) -> str:
        """Write the table in LaTeX, for the booktabs package.

        Returns
        -------
        str
            A `tabular` and its notes, to put inside a `table` of your own. Labels in scripts other
            than Latin and Greek need XeLaTeX or LuaLaTeX.
        """

        def plain(text: str) -> str:
            text = "".join(_LATEX.get(mark, mark) for mark in " ".join(text.splitlines()))
            return re.sub("^  ", r"\\quad ", re.sub(r"^-(?=[\d.]+(e.\d+)?$)", "$-$", text))

        lines = [rf"\begin{{tabular}}{{l{'c' * (len(self._header) - 1)}}}"]
        for block in self._wrapped_blocks():
            lines.append(r"\midrule" if len(lines) > 1 else r"\toprule")
            lines += [" & ".join(map(plain, row)) + r" \\" for row in block]
        notes = " ".join(map(plain, [self._footer, *self._notes]))
        lines += [r"\bottomrule", r"\end{tabular}", rf"\par\smallskip{{\footnotesize {notes}\par}}"]
        return "\n".join(lines) + "\n"

    def to_html(self) -> str:
        """Write the table in HTML, as a notebook shows it.

        Returns
        -------
        str
            A `div` that holds the table and its notes.
        """
        width = len(self._header)
        indented = [[[row[0].replace("  ", "\u2003"), *row[1:]] for row in b] for b in self._blocks]
        bodies = [html.body([self._header], width, True), *(html.body(b, width) for b in indented)]
        return html.page(bodies, "", self._footer, self._notes)

    _repr_html_ = to_html

    def __repr__(self) -> str:
        blocks = self._wrapped_blocks()
        aligned = table([*chain(*blocks)])
        width, lines = max(map(len, aligned)), list[str]()
        for block in blocks:
            lines += [("-" if lines else "=") * width, *(aligned.pop(0) for _ in block)]
        footer = textwrap.wrap(self._footer, WIDTH)
        return "\n".join([*lines, "=" * width, *footer, *bullets(self._notes)])

    def _wrapped_blocks(self) -> list[Rows]:
        room = max(14, (WIDTH - 34) // (len(self._header) - 1))
        return [_wrapped(block, room) for block in ([self._header], *self._blocks)]


def _merged(lists: Iterable[list[str]]) -> list[str]:
    """Each title once. One that is new goes before the next in its own list that is not."""
    merged: list[str] = []
    for titles in lists:
        at = len(merged)
        for title in reversed(titles):
            if title not in merged:
                merged.insert(at, title)
            at = merged.index(title)
    return merged


def _estimates(name: str, fits: list[Plain]) -> Rows:
    """The rows for one parameter, with each estimate above its standard error.

    Single estimates stand beside its name, and a fit's on rows of their own below it.
    """
    titles = {"": name} | {k: f"  {t}" for k, t in ESTIMATORS.items() if any(k in f for f in fits)}
    columns = []
    for fit in fits:
        cells = dict.fromkeys(titles, ("", ""))
        if name in fit["param_names"]:
            k = fit["param_names"].index(name)
            own = {"": fit} if "estimator" in fit else {e: fit[e] for e in ESTIMATORS if e in fit}
            pairs = {key: (e["params"][k], e["std_errors"][k]) for key, e in own.items()}
            style = shared_format(
                [error for _, error in pairs.values() if error is not None] or [1.0]
            )
            cells |= {
                key: ("withheld", "")
                if error is None
                else (f"{value:{style}}", f"({error:{style}})")
                for key, (value, error) in pairs.items()
            }
        columns.append([*chain(*cells.values())])
    first = chain(*((title, "") for title in titles.values()))
    heading, errors, *others = map(list, zip(first, *columns, strict=True))
    return [heading, errors, *others] if any(errors) else [heading, *others]


def _diagnostics(fits: list[Plain]) -> Rows:
    """The rows of diagnostics, without any that is empty or the default in every fit."""

    def pvalue(test: Plain) -> str:
        return "withheld" if test["withheld"] else f"{test['pvalue']:.3f}"

    def f_statistic(key: str) -> Callable[[Plain], str]:
        return lambda f: ratio_text(f[key], ",.1f") if key in f else ""

    def of_debiased(text: Callable[[Plain], str]) -> Callable[[Plain], str]:
        return lambda f: text(f["debiased"]) if "debiased" in f else ""

    of_fits: dict[str, Callable[[Plain], str]] = {
        "Mean error μ": lambda f: number(f["mu"]) if f["mu_identified"] else why_no_mean(f),
        "Error variance σ²": lambda f: number(f["sigma2"]),
        "  estimated by": lambda f: f["dispersion"],
        "Identification κ": lambda f: number(f["kappa"]),
        "J test, p": lambda f: pvalue(f["j_test"]),
        "Hausman test, p": lambda f: pvalue(f["hausman"]),
        "Variance test, p": lambda f: pvalue(f["variance_test"]) if "variance_test" in f else "",
    }
    of_all: dict[str, Callable[[Plain], str]] = {
        "First-stage F": f_statistic("first_stage_f"),
        "  which ignores": lambda f: ignored_by_f(f) if "first_stage_f" in f else "",
        "Effective F": f_statistic("effective_f"),
        "Debiased: strength": of_debiased(strength_text),
        "  score test's 95% set": of_debiased(score_set_text),
        "Moments m": lambda f: f"{f['n_moments']:,}" if "n_moments" in f else "",
        "Rows n": lambda f: f"{f['nobs']:,}" if f["nobs"] else "",
    }
    filled = [[k, *(cell(f) if "gmm" in f else "" for f in fits)] for k, cell in of_fits.items()]
    filled += [[title, *map(cell, fits)] for title, cell in of_all.items()]
    return [row for row in filled if set(row[1:]) - {"", "moments"}]


def _wrapped(rows: Rows, room: int) -> Rows:
    """Break cells wider than `room` over further rows. The first column is left whole."""
    result = []
    for first, *others in rows:
        cells = [[first], *(textwrap.wrap(cell, room, break_long_words=False) for cell in others)]
        height = max(map(len, cells))
        result += [[*(cell[k] if k < len(cell) else "" for cell in cells)] for k in range(height)]
    return result
