"""The rules of docs/architecture.md on where code lives and what it may import."""

import ast
import collections
import graphlib
import re

from tests.problems import ROOT

PACKAGE = ROOT / "jaxcg"
LAYERS = [  # The bottom first. A module belongs to the longest entry that its name starts with.
    "core",
    "_jax",
    "_xla",
    "frontend",
    "operators",
    "linear.driver",
    "linear.batching",
    "linear.autodiff",
    "linear",
    "precond",
    "minimize.line_search minimize.bounds minimize.driver minimize.autodiff",
    "minimize",
    "training",
]
INTERNALS = re.compile(
    r"__version_info__|jax\.__version__|jax\.extend|\bmlir\b|module_context"
    r"|\.primitive\b|\.eqns\b|\.jaxpr\b|\.effects\b|\.(in|out)_avals\b|\.program\.value"
)


def sources():
    found = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text()
        for path in PACKAGE.rglob("*.py")
    }
    assert len(found) > 50
    return found


def imports():
    """For each module, the modules of the package that it imports."""
    modules, graph = sources(), {}
    for module, text in modules.items():
        names = set()
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            elif isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
        assert not any(name.startswith("jax._src") for name in names), module
        ours = {name.removeprefix("jaxcg.") for name in names if name.startswith("jaxcg.")}
        graph[module] = ours & set(modules)
    assert sum(map(len, graph.values())) > len(graph)
    return graph


def rank(module):
    matches = [
        (len(prefix), index)
        for index, layer in enumerate(LAYERS)
        for prefix in layer.split()
        if f"{module}.".startswith(f"{prefix}.")
    ]
    return max(matches)[1] if matches else len(LAYERS)


def test_imports_point_down_the_layers():
    graph = imports()
    assert {rank(module) for module in graph} == set(range(len(LAYERS) + 1))
    assert not [(a, b) for a, used in graph.items() for b in used if rank(b) > rank(a)]


def test_imports_form_no_circle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_no_folder_has_more_than_sixteen_files():
    counts = collections.Counter(module.rpartition(".")[0] for module in sources())
    assert max(counts.values()) <= 16, counts


def test_only_two_folders_rely_on_the_internals_of_jax():
    users = {module for module, text in sources().items() if INTERNALS.search(text)}
    allowed = {module for module in users if module.startswith(("_jax.", "_xla."))}
    assert allowed and users == allowed
