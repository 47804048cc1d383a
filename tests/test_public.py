"""The public surface, which can only grow. docs/api.md is its record."""

import dataclasses
import inspect
import re
import subprocess
import sys
import tomllib

import jaxcg
from jaxcg.interop.lineax import CG
from tests.problems import ROOT


def signature(name, function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return name + str(found.replace(parameters=bare, return_annotation=found.empty))


def surface():
    lines = []
    for prefix, module in (
        ("", jaxcg),
        ("precond.", jaxcg.precond),
        ("plot.", jaxcg.plot),
        ("compat.", jaxcg.compat),
    ):
        public = ((name, getattr(module, name)) for name in module.__all__)
        lines += [signature(prefix + name, x) for name, x in public if inspect.isfunction(x)]
    return [*lines, signature("ProgressBar", jaxcg.ProgressBar), signature("interop.lineax.CG", CG)]


def test_signatures_are_those_on_record():
    blocks = re.findall(r"^```text\n(.*?)^```", (ROOT / "docs/api.md").read_text(), re.S | re.M)
    recorded = re.sub(r"\n +", " ", "".join(blocks)).splitlines()
    assert sorted(recorded) == sorted(surface())


def test_types_keep_their_fields():
    def fields(kind):
        return " ".join(
            getattr(kind, "_fields", None) or (f.name for f in dataclasses.fields(kind))
        )

    expected = {
        "AdaptiveState": "count damping curvature_scale direction cg_iterations reduction_ratio "
        "step_length accepted damping_setting age repeats loss decrease radius linear "
        "step_size backoff gradient_square free_share probes squares bases grams",
        "HessianFreeState": "count damping curvature_scale direction cg_iterations "
        "reduction_ratio step_length accepted",
        "History": "residual_norm value grad_norm alpha beta x",
        "LinearInfo": "status iterations residual_norm history model_decrease multipliers memory",
        "LogdetInfo": "status iterations residual_norm standard_error history",
        "Memory": "directions products",
        "MinimizeInfo": "status iterations value grad_norm evaluations aux history",
        "Progress": "iteration lane x tolerance residual_norm value grad_norm",
    }
    assert {name: fields(getattr(jaxcg, name)) for name in expected} == expected
    others = {name for name in jaxcg.__all__ if not inspect.isfunction(getattr(jaxcg, name))}
    assert others == {*expected, "ProgressBar", "SparseMatrix", "Status", "compat", "precond"}
    assert " ".join(jaxcg.Status(code).name for code in range(len(jaxcg.Status))) == (
        "CONVERGED MAX_ITERATIONS STAGNATED NONPOSITIVE_CURVATURE BAD_PRECONDITIONER "
        "NONFINITE BOUNDARY LINE_SEARCH_FAILED INFEASIBLE STOPPED"
    )
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert jaxcg.__version__ == project["version"]


def test_importing_changes_no_setting_and_loads_no_extra():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxcg
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "tqdm", "pyamg", "lineax", "equinox", "flax"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a backend has started.
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)
