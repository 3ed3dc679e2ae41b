"""Imports point down the layers, and only intended names are public."""

import abc
import ast
import graphlib
import inspect
from pathlib import Path

import jaxshape as js

PACKAGE = Path(js.__file__).parent
LAYERS = [
    "_compile",
    "_base",
    "_io",
    "losses",
    "_solvers",
    "project",
    "shapes",
    "selection",
    "inputs",
    "results",
    "procedures",
    "api",
    "inference",
    "montecarlo",
    "interop",
    "studies",
    "cli",
]
# Modules that only name what a layer offers.
FRONTS = {
    "plot": "interop",
    "sklearn": "interop",
    "scenarios": "montecarlo",
    "extend": "selection",
    "__main__": "cli",
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def height(name):
    return LAYERS.index(FRONTS.get(name, name))


def test_imports_point_down():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = height(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for name in imports(path):
            if name.startswith("jaxshape."):
                assert height(name.split(".")[1]) <= own, f"{path} imports {name}"


def test_no_module_of_the_results_imports_one_that_imports_it():
    """That holds for imports that only a type checker sees, too."""
    needs = {
        path.stem: {name.split(".")[2] for name in imports(path) if "jaxshape.results." in name}
        for path in (PACKAGE / "results").glob("*.py")
    }
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index("_record") < order.index("_prediction") < order.index("_fit")


def test_the_numerics_use_neither_scipy_nor_the_host():
    for layer in LAYERS[: LAYERS.index("inference") + 1]:
        for path in (PACKAGE / layer).rglob("*.py"):
            assert not [name for name in imports(path) if name.startswith("scipy")], path
            # A progress bar is no numerics. `tests/compiled.py` shows that `jit` never holds one.
            assert "callback" not in path.read_text() or path.name == "progress.py", path


def test_modules_inside_layers_are_private():
    inside = list(PACKAGE.glob("[!_]*/**/*.py"))
    assert PACKAGE / "shapes" / "additive" / "_backfit.py" in inside
    assert [path for path in inside if not path.name.startswith("_")] == []


def test_every_module_and_folder_says_what_it_is_for():
    assert [
        p for p in PACKAGE.rglob("*.py") if not ast.get_docstring(ast.parse(p.read_text()))
    ] == []


def test_the_tests_mirror_the_packages_folders():
    folders = {path.parent.relative_to(PACKAGE) for path in PACKAGE.rglob("__init__.py")}
    tests = PACKAGE.parent / "tests"
    assert [f for f in folders if not any((tests / str(f).lstrip("_")).rglob("test_*.py"))] == []


def test_no_interface_has_a_private_hook():
    records = [getattr(js.extend, name) for name in js.extend.__all__]
    for interface in js.Shape, js.Split, *(cls for cls in records if isinstance(cls, abc.ABCMeta)):
        methods = {name: v for name, v in vars(interface).items() if inspect.isfunction(v)}
        methods = {name: v for name, v in methods.items() if not name.startswith("__")}
        assert 1 <= len(methods) <= 5, interface
        assert all(name[0] != "_" and method.__doc__ for name, method in methods.items()), interface


def test_the_top_level_holds_only_its_listed_names():
    names = {
        name for name, value in vars(js).items() if name[0] != "_" and not inspect.ismodule(value)
    }
    assert names <= set(js.__all__) <= set(vars(js))
