"""Programs written against a release keep working, so public_api.txt may only gain.

It has a line for each name, member and signature. Run this file with `tests/support` on
PYTHONPATH to print them.
"""

import dataclasses
import enum
import inspect
import re

import pytest

import gpulls

from helpers import ROOT, python


def signature(function):
    """Without annotations and `self`, which no caller writes."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare)).replace("'", '"')


def members(kind):
    if issubclass(kind, enum.Enum):
        return [f"{member.name} = {member.value}" for member in kind]
    if issubclass(kind, Exception):
        return []
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = [
        name + (signature(x) if inspect.isfunction(x) else "")
        for name, x in inspect.getmembers(kind)
    ]
    return [name for name in dict.fromkeys(fields + found) if not name.startswith("_")]


def public_api():
    for name in sorted(gpulls.__all__):
        if not inspect.isclass(x := getattr(gpulls, name)):
            yield name + signature(x)
            continue
        builtins = [base.__name__ for base in x.__mro__[:-1] if base.__module__ == "builtins"]
        yield f"{name}: {builtins[0]}" if builtins else name
        yield from (f"{name}.{member}" for member in members(x))


def test_names_and_signatures_are_those_released():
    released = (ROOT / "tests/project/public_api.txt").read_text().splitlines()
    assert list(public_api()) == released


def test_nothing_else_is_public():
    report = python("""
        import gpulls
        listed = [name for name in dir(gpulls) if not name.startswith("_")]
        from gpulls import *
        print(listed == sorted(gpulls.__all__), hasattr(gpulls, "lstsqr"))
    """)
    assert report == "True False"


def test_the_reference_lists_every_name():
    page = (ROOT / "docs/reference/index.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^   (\w+)$", page, re.MULTILINE)) == sorted(gpulls.__all__)


@pytest.mark.parametrize("name", [name for name in gpulls.__all__ if name.islower()])
def test_every_function_has_an_example(name):
    assert f"gpulls.{name}(" in getattr(gpulls, name).__doc__


def test_the_gallery_shows_every_example():
    page = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    for script in ROOT.glob("examples/*.py"):
        picture = re.search(r'path: str = "(.*?)"', script.read_text(encoding="utf-8"))[1]
        assert f"(../examples/{script.name})" in page
        assert f"(pictures/{picture})" in page


def test_links_in_the_docs_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")):
        text = page.read_text(encoding="utf-8")
        for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, (page.name, path, anchor)


if __name__ == "__main__":
    print(*public_api(), sep="\n")
