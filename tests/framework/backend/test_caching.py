"""Where compiled code is kept."""

import importlib.util

import grimp
from numba import types
from numba.core import caching

from mmfilter.backend.cache import compile_cached
from mmfilter.solvers.native.entry import kernel_sources

SIGNATURE = types.float64(types.float64)


def double_from(folder):
    spec = importlib.util.spec_from_file_location("doubling", folder / "doubling.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.double


def test_with_no_folder_to_write_to_it_still_compiles_and_says_so(tmp_path, monkeypatch, caplog):
    def refuse(locator):
        raise PermissionError(locator.get_cache_path())

    (tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert compile_cached(double_from(tmp_path), SIGNATURE)(4.0) == 8
    assert "NUMBA_CACHE_DIR" in caplog.text


def test_an_edit_to_any_module_that_the_kernels_draw_on_compiles_them_again():
    graph = grimp.build_graph("mmfilter", cache_dir=None)
    python_only = {"mmfilter.errors", "mmfilter.config.system"}
    kernels = graph.find_upstream_modules("mmfilter.solvers.native.entry") - python_only
    needed = {importlib.util.find_spec(name).origin for name in kernels if not name.startswith("mmfilter.plugin")}
    assert len(needed) > 25
    assert needed <= set(map(str, kernel_sources()))
