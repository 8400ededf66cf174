"""Regenerate the simulation tables of Kline (2026) as Markdown, beside the paper's figures.

`--only weak` and `--only robust` run our own studies of weak instruments and of effects that differ
between cells, which take far longer.
"""

import argparse
import io
import sys
from importlib.util import find_spec
from pathlib import Path

from ..support.errors import InputError
from ..support.threads import thread_count
from .comparison import LEGEND
from .paper_tables import PATH, PaperTables
from .varying_effects import robust_tables
from .weak_study import study_runner
from .weak_tables import WeakTables

_FORMATS = (".png", ".pdf", ".svg", ".eps")
_EXTRAS = {"matplotlib": "the figure", "tqdm": "a progress bar"}


def main() -> None:
    """Read the command line, print the chosen tables and save their figures."""
    parser = argparse.ArgumentParser("python -m ebgmm_fast.simulation", description=__doc__)
    names = list(PaperTables(0, 0, None).sections())
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[*names, "weak", "robust"],
        default=names,
        help="default: all but the last two",
    )
    parser.add_argument("--draws", type=int, default=4000, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    parser.add_argument("--threads", type=int, help="default: every core")
    parser.add_argument(
        "--figure",
        type=Path,
        default=Path("rejection_rates.png"),
        help="where to save the figure; default: %(default)s. That of weak is saved beside it, "
        "as weak_instruments",
    )
    options = parser.parse_args()
    has_figure = not {"figure", "weak"}.isdisjoint(options.only)
    if (
        options.draws < 2
        or options.seed < 0
        or (options.threads is not None and options.threads < 1)
    ):
        parser.error("--draws must be at least 2, --seed at least 0 and --threads at least 1")
    if has_figure and not options.figure.parent.is_dir():
        parser.error(f"there is no folder {options.figure.parent} to save the figure in")
    if has_figure and options.figure.suffix not in _FORMATS:
        parser.error(f"--figure must end in one of {', '.join(_FORMATS)}")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # a redirected stream may not hold √ or ≠

    if lacking := [gives for name, gives in _EXTRAS.items() if find_spec(name) is None]:
        print(f"For {', '.join(lacking)}: pip install 'ebgmm_fast[simulation]'", file=sys.stderr)

    tables = PaperTables(options.draws, options.seed, options.threads)
    try:
        if of_paper := [name for name in options.only if name in names]:
            _print_tables(tables, of_paper, options.draws, options.seed)
        if "figure" in options.only and find_spec("matplotlib") is not None:
            _save_figure(tables, options.figure)
        if "weak" in options.only:
            figure = options.figure.with_stem("weak_instruments")
            _study_weak_instruments(options.draws, options.seed, options.threads, figure)
        if "robust" in options.only:
            for table in robust_tables(-(-options.draws // 4), options.seed):
                print(table, end="\n\n", flush=True)
    except KeyboardInterrupt:
        sys.exit(130)
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")


def _print_tables(tables: PaperTables, names: list[str], draws: int, seed: int) -> None:
    print(f"{draws:,} draws of each design, seed {seed}.\n{LEGEND}\n", flush=True)
    differences = []
    for name in dict.fromkeys(names):
        for table in tables.sections()[name]():
            print(table, end="\n\n", flush=True)
            differences += table.differences()
    print("### Entries that differ from the paper's\n")
    print("\n".join(f"- {line}" for line in differences) or "None.")


def _save_figure(tables: PaperTables, path: Path) -> None:
    from .figure import save_rejection_rates

    save_rejection_rates([tables.study(design) for design in PATH], path)
    print(f"Saved the figure as {path}", file=sys.stderr)


def _study_weak_instruments(draws: int, seed: int, threads: int | None, path: Path) -> None:
    print(f"{draws:,} draws of each design, seed {seed}.\n", flush=True)
    with study_runner(draws, seed, thread_count(threads)) as run:
        study = WeakTables(run)
        for table in study.tables():
            print(table, end="\n\n", flush=True)
    if find_spec("matplotlib") is not None:
        from .figure import save_weak_instruments

        save_weak_instruments(study.along_first_stage(), path)
        print(f"Saved the figure as {path}", file=sys.stderr)


if __name__ == "__main__":
    main()
