"""The compile cache may cost time, and never changes an answer."""

import ast
import ctypes
import gc
import os
import re
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.kernels import keys
from ebgmm_fast.kernels.cache import LAST_KNOWN_NUMBA
from ebgmm_fast.kernels.compiling import kernel
from support import run

SOURCE = Path(ebgmm.__file__).parent
KERNELS = {
    "callee.py": "from .compiling import kernel\n@kernel\ndef factor():\n    return 2\n",
    "caller.py": "from .compiling import kernel\nfrom .callee import factor\n"
    "@kernel\ndef total(x, w):\n    return factor() * (x[0] if w is None else x[0] * w[0])\n",
}
SCRIPT = """
import sys, numpy as np
{before}
from kernels.caller import total
for kind in sys.argv[1:]:
    print(total(np.full(1, 3, kind[:2]), np.full(1, 5.0) if kind.endswith("w") else None), end=" ")
print(sum(total.stats.cache_hits.values()))
"""
RESULTS = {"f8": "6.0", "f8w": "30.0", "i4": "6", "i4w": "30.0"}


class Copy:
    """The cache and the compile options, beside two tiny kernels of which one calls the other."""

    def __init__(self, root):
        self.root = root
        (root / "kernels").mkdir()
        for name in ("cache.py", "compiling.py"):
            shutil.copy(SOURCE / "kernels" / name, root / "kernels")
        for name, text in KERNELS.items():
            (root / "kernels" / name).write_text(text)

    def start(self, *kinds, before="", environment=(), **options):
        command = [sys.executable, "-B", "-c", SCRIPT.format(before=before), *kinds]
        folders = {"NUMBA_CACHE_DIR": self.root / "cache", "XDG_CACHE_HOME": self.root / "user"}
        environment = os.environ | folders | dict(environment)
        options |= {"stdout": subprocess.PIPE, "text": True, "cwd": self.root, "env": environment}
        return subprocess.Popen(command, **options)

    def run(self, *kinds, **options):
        """The results, and then how many came from the cache."""
        return self.start(*kinds, **options).communicate()[0].split()

    def entries(self):
        return sorted((self.root / "cache").rglob("caller.*"))


@pytest.fixture
def copy(tmp_path):
    """Each test has its own."""
    return Copy(tmp_path)


@pytest.mark.slow
def test_processes_that_start_at_once_with_different_signatures(copy):
    kinds = list(RESULTS)
    orders = [kinds[k:] + kinds[:k] for k in range(4)]
    for order, process in [(order, copy.start(*order)) for order in orders]:
        assert process.communicate()[0].split()[:-1] == [RESULTS[kind] for kind in order]
    assert copy.run(*kinds) == [*RESULTS.values(), "4"]


@pytest.mark.slow
def test_any_damage_is_a_miss_and_is_mended(copy):
    copy.run(*RESULTS)
    paths = copy.entries()
    whole = [path.read_bytes() for path in paths]
    middle = len(whole[2]) // 2
    flipped = whole[2][:middle] + bytes([whole[2][middle] ^ 1]) + whole[2][middle + 1 :]
    for path, damaged in zip(paths, [b"", whole[1][:-9], flipped, whole[0]], strict=True):
        path.write_bytes(damaged)
    assert copy.run(*RESULTS) == [*RESULTS.values(), "0"]
    assert copy.run(*RESULTS) == [*RESULTS.values(), "4"]


@pytest.mark.slow
def test_an_upgrade_of_a_file_that_a_kernel_only_calls(copy):
    assert copy.run("f8", "i4") == ["6.0", "6", "0"]
    (copy.root / "kernels/callee.py").write_text(KERNELS["callee.py"].replace("2", "7"))
    assert copy.run("f8") == ["21.0", "0"]
    assert len(copy.entries()) == 1


@pytest.mark.slow
def test_a_full_disk_neither_stops_a_run_nor_changes_the_next(copy):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    copy.run("f8")
    assert copy.run("f8w", preexec_fn=limit) == ["30.0", "0"]
    assert not list(copy.root.rglob("*.partial"))
    assert copy.run("f8w", "f8") == ["30.0", "6.0", "1"]


@pytest.mark.slow
def test_a_numba_that_is_later_or_whose_internals_have_changed(copy):
    copy.run("f8")
    later = "from kernels import cache; cache.LAST_KNOWN_NUMBA = (0, 0)"
    assert copy.run("f8", before=later) == ["6.0", "1"]
    changed = (
        "import numba.core.compiler as c; del c.CompileResult._rebuild, c.CompileResult._reduce"
    )
    assert copy.run("f8", "f8w", before=changed) == ["6.0", "30.0", "0"]


def bound_by_permissions():
    """Drop the superuser's power to write anywhere, from the program that is about to start."""
    if not os.geteuid():
        ctypes.CDLL(None).prctl(24, 1, 0, 0, 0)  # PR_CAPBSET_DROP, CAP_DAC_OVERRIDE


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it drops one of Linux's capabilities")
@pytest.mark.parametrize(("built", "later"), [("", ""), ("", "scratch"), ("cache", "cache")])
def test_a_cache_that_was_filled_and_then_made_read_only_is_used(
    built, later, copy, tmp_path_factory
):
    copy.run("f8", environment={"NUMBA_CACHE_DIR": built})
    scratch = str(tmp_path_factory.mktemp("scratch"))
    options = {"environment": {"NUMBA_CACHE_DIR": scratch if later == "scratch" else later}}
    paths = [copy.root, *copy.root.rglob("*")]
    try:
        for path in paths:
            path.chmod(0o555)
        found = copy.run("f8", "i4", preexec_fn=bound_by_permissions, **options)
    finally:
        for path in paths:
            path.chmod(0o755)
    assert found == ["6.0", "6", "1"]
    assert [copy.root, *copy.root.rglob("*")] == paths
    assert bool(os.listdir(scratch)) == (later == "scratch")


@pytest.mark.slow
def test_different_processors_share_a_folder_and_never_each_others_code(copy):
    other = {"environment": {"NUMBA_CPU_NAME": "generic"}}
    assert copy.run("f8") == copy.run("f8", **other) == ["6.0", "0"]
    assert len(copy.entries()) == 2
    assert copy.run("f8") == copy.run("f8", **other) == ["6.0", "1"]


@pytest.mark.slow
def test_only_a_terminal_is_told_of_compiling_and_only_once(copy):
    def told(*kinds, before="sys.stderr.isatty = lambda: True"):
        return copy.start(*kinds, before=before, stderr=subprocess.PIPE).communicate()[1]

    assert told("f8", "f8w") == "ebgmm_fast: compiling kernels, which takes some seconds.\n"
    assert told("f8") == told("i4", before="") == ""


@pytest.mark.parametrize("is_enabled", [True, False])
def test_the_garbage_collector_is_left_as_it_was_found(is_enabled):
    gc.enable() if is_enabled else gc.disable()
    try:
        with pytest.raises(numba.TypingError):
            keys.whole_numbers("text", None)
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()


def test_kernels_depend_on_no_source_that_the_cache_does_not_watch():
    for path in (SOURCE / "kernels").rglob("*.py"):
        assert path.parent.name == "kernels"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level > 1:
                assert node.module == "support.arrays", path.name  # for its names of types


def test_only_the_cache_uses_numbas_internals():
    internal = re.compile(r"numba\.core(?! import event\n)")  # the events are documented
    users = [p.name for p in SOURCE.rglob("*.py") if internal.search(p.read_text(encoding="utf-8"))]
    assert users == ["cache.py"]


def test_kernels_still_run_where_no_cache_can_be_written():
    def sourceless(x):
        return x + 1

    sourceless.__code__ = sourceless.__code__.replace(co_filename="no-such-file.py")
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(sourceless)
    assert kernel(sourceless)(1) == 2


@pytest.mark.slow
def test_a_fresh_process_runs_cached_kernels_without_the_compiler():
    script = """if True:
        import sys, warnings
        import ebgmm_fast as ebgmm, numpy as np
        warnings.simplefilter("ignore")
        rng = np.random.default_rng(0)
        data = {name: rng.normal(size=999) for name in "ytx"} | {"c": rng.integers(9, size=999)}
        fit = ebgmm.iv(data, outcome="y", treatment="t", cells="c", controls="x")
        study = ebgmm.simulation.monte_carlo(ebgmm.simulation.Design(), 2)
        print(fit, fit.permutation_check(), study.params, "numba.cpython.heapq" in sys.modules)
    """
    first, second = run("-c", script), run("-c", script)
    assert second.stdout.split()[:-1] == first.stdout.split()[:-1]
    assert second.stdout.split()[-1] == str(numba.version_info.short > LAST_KNOWN_NUMBA)
