"""Rules for the source that no linter knows."""

import ast
import collections
import re
from pathlib import Path

import gpulls
from gpulls._pipeline.declaration import DECLARED

ROOT = Path(gpulls.__file__).parent


def nodes(*folders):
    for path in sorted(path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.relative_to(ROOT).as_posix(), node


def test_the_name_of_a_class_has_one_meaning():
    homes = collections.defaultdict(list)
    for path, node in nodes("."):
        if isinstance(node, ast.ClassDef) and not node.col_offset:
            homes[node.name.lstrip("_")].append(path)
    assert {name: paths for name, paths in homes.items() if paths[1:]} == {}


def test_no_shared_layer_names_a_fit_or_an_argument_of_its_own():
    functions = {getattr(gpulls, name).__name__ for name in gpulls.__all__ if name.islower()}
    ours = [x for x in DECLARED.values() if x.function in functions]
    names = {x.function for x in ours} | {x.name for own in ours for x in own.signature.extras}
    names = {name for name in names if len(name) > 1} | {"lam", "tol", "cov_type", "intercept"}
    found = [
        (path, node.value)
        for path, node in nodes("_pipeline", "_intake/pairing", "_core/records")
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
        if re.sub(r"\[.*", "", node.value) in names
    ]
    assert found == []
