"""Imports point down the table in docs/architecture.md, never up."""

import ast
import tomllib

import pytest
from support import ROOT

LAYERS = [
    "cli", "paper benchmarking", "runs", "reporting", "training simulation",
    "analysis recordings identity", "compat", "receivers",
    "detectors", "link frames transmitter pilots hardware coding ldpc", "kernels", "kernels.simd",
    "waveforms channels constellation",
    "files streams description digests transforms progress checks errors stock state metering",
]  # fmt: skip
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}
SOURCES = [p for p in (ROOT / "nafdm_torch").rglob("*.py") if p != ROOT / "nafdm_torch/__init__.py"]


def layer_of(parts):
    return "kernels.simd" if list(parts[:2]) == ["kernels", "simd"] else parts[0]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (f"{start}{alias.name}".split(".") for alias in node.names)


@pytest.mark.parametrize("layer", DEPTH)
def test_a_layer_imports_only_from_below_and_only_the_commands_know_hydra(layer):
    own = [p for p in SOURCES if layer_of(p.relative_to(ROOT).with_suffix("").parts[1:]) == layer]
    assert own
    for path in own:
        for top, *parts in imports(path):
            assert layer == "cli" or top not in ("hydra", "omegaconf"), path
            if top == "nafdm_torch":
                assert DEPTH[layer_of(parts)] >= DEPTH[layer], path
                assert layer != "kernels.simd" or layer_of(parts) not in LAYERS[-2], path


def test_the_wheel_lists_every_package_and_its_shipped_weights():
    tool = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]

    def dotted(pattern):
        return {".".join(p.parent.relative_to(ROOT).parts) for p in ROOT.glob(pattern)}

    assert set(tool["packages"]) == dotted("nafdm_torch/**/__init__.py") | {"nafdm_torch.conf"}
    for file in ROOT.glob("nafdm_torch/*/shipped/**/*.*"):
        _, package, *folders, _ = file.relative_to(ROOT).parts
        pattern = "/".join([*folders, f"*{file.suffix}"])
        assert pattern in tool["package-data"][f"nafdm_torch.{package}"]
