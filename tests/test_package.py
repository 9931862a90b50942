import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grimp

import mmlr_bayes as mb
from tests.support.helpers import laplace, paper_model, short_fit, small_model
from tests.support.marks import nuts, slow

GLS = (
    "import sys, mmlr_bayes as mb; d = mb.datasets\n"
    "fit = mb.Model('y ~ x1 + x2', d.load_paper(), d.paper_environment()).fit_gls(); repr(fit)\n"
)


def python(script, **options):
    command = [sys.executable, "-c", script]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


def test_gls_imports_nothing_heavy():
    loaded = set(python(GLS + "print(*sys.modules)").split())
    assert not loaded & {"pymc", "pytensor", "numba", "xarray", "matplotlib", "arviz_stats"}


def test_public_names_exist_and_are_documented():
    assert all(getattr(mb, name).__doc__ for name in mb.__all__)


@slow
def test_an_install_where_no_cache_can_be_written(tmp_path):
    """A file in each cache folder's place stops even root from writing there."""
    copy = tmp_path / "mmlr_bayes"
    shutil.copytree(Path(mb.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for source in list(copy.rglob("__init__.py")):
        source.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    before = sorted(tmp_path.rglob("*"))
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    output = python(
        GLS + "print(mb.__file__, fit.predict().shape)", cwd=tmp_path, env=os.environ | home
    )
    assert str(copy) in output
    assert "(15, 3)" in output
    assert sorted(tmp_path.rglob("*")) == before


@slow
@nuts
def test_two_threads_get_what_one_gets():
    def work(seed):
        model = small_model(seed=seed)
        fits = short_fit(model, draws=50), laplace(model, draws=100), model.fit_gls()
        return [fit.predict(fit.data[:3]).to_dict() for fit in fits]

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, [1, 2])) == [work(1), work(2)]


@slow
def test_a_built_model_runs_in_a_spawned_process(tmp_path):
    import cloudpickle

    model = paper_model().build()
    point = model.initial_point()
    logp = model.compile_logp(mode="NUMBA")
    (tmp_path / "job").write_bytes(cloudpickle.dumps((logp, point)))
    script = "import pickle; f, x = pickle.load(open('job', 'rb')); print(float(f(x)))"
    assert float(python(script, cwd=tmp_path)) == float(logp(point))


def test_models_and_fits_pickle_for_workers():
    model = paper_model()
    assert (
        pickle.loads(pickle.dumps(model)).fit_gls().rss
        == pickle.loads(pickle.dumps(model.fit_gls())).rss
    )


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("mmlr_bayes", cache_dir=None)
    for module in graph.modules - {"mmlr_bayes"}:
        for imported in graph.find_modules_directly_imported_by(module):
            assert graph.find_shortest_chain(imported, module) is None
