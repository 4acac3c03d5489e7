"""The docs run, and the layers hold."""

import ast
import graphlib
import inspect
import re
import sys
from pathlib import Path

import pytest

import jaxpop as jp
from jaxpop.atlas.execute.jobs import Execution
from jaxpop.models.entry import CATALOGUE

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    {"__main__"},
    {"cli"},
    {"bench", "explorer"},
    {"plot"},
    {"fitting"},
    {"geometry"},
    {"bifurcation"},
    {"attractors"},
    {"atlas"},
    {"classify"},
    {"measures"},
    {"engine"},
    {"readers"},
    {"models"},
    {"blocks", "matrices"},
    {"definition"},
    {"compiler"},
    {"folders"},
    {"checks", "regimes", "version"},
]


def examples(page):
    """Each block's language, the file that it is to be saved as if any, and its text."""
    pattern = r'^```(python|sh|text)(?: title="(.+?)")?\n(.*?)^```'
    return re.findall(pattern, page.read_text(), re.S | re.M)


def by_tier(page):
    quick = page.stem in ("README", "data", "demography")
    return pytest.param(page, id=page.name, marks=[] if quick else [pytest.mark.slow])


@pytest.mark.parametrize("page", [by_tier(page) for page in PAGES if examples(page)])
def test_examples_run(page, command, monkeypatch):
    """Of the shell's lines, `make` and `pip` are left to CI, which runs this test through them."""
    names = {}
    monkeypatch.syspath_prepend(Path.cwd())
    for language, file, text in examples(page):
        if file:
            Path(file).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "sh":
            for line in text.splitlines():
                assert line.startswith(("jaxpop ", "make ", "pip ")), line
                if line.startswith("jaxpop "):
                    command(line.removeprefix("jaxpop ").partition(" #")[0])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"]\(([\w./-]+)[#)]", page.read_text()):
        assert (page.parent / target).exists(), target


def test_imports_run_one_way():
    depth = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for file in (ROOT / "jaxpop").rglob("*.py"):
        owner = file.relative_to(ROOT / "jaxpop").parts[0].removesuffix(".py")
        if owner == "__init__":
            continue
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jaxpop":
                for used in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert used == owner or depth[used] > depth[owner], f"{file} imports {used}"


def test_no_imports_run_in_a_circle():
    imports = {}
    for file in (ROOT / "jaxpop").rglob("*.py"):
        module = ".".join(file.relative_to(ROOT).with_suffix("").parts)
        found = [n for n in ast.walk(ast.parse(file.read_text())) if isinstance(n, ast.ImportFrom)]
        imports[module] = {
            m for n in found for m in (n.module, *(f"{n.module}.{a.name}" for a in n.names))
        }
    graphlib.TopologicalSorter(imports).prepare()


def test_only_the_back_ends_use_the_compiler():
    """Other code may only mark what it traces."""
    for file in (ROOT / "jaxpop").rglob("*.py"):
        uses = re.search(r"llvmlite|jaxpop\.compiler(?!\.marks)", file.read_text())
        assert not uses or {"backend", "compiler"} & set(file.parts), file


def test_no_private_part_of_jax_is_used():
    for file in (ROOT / "jaxpop").rglob("*.py"):
        assert "jax._src" not in file.read_text(), file


def test_no_module_shadows_a_public_function():
    functions = {name for name in jp.__all__ if callable(getattr(jp, name))}
    assert not functions & {path.stem for path in (ROOT / "jaxpop").rglob("*")}


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    for name in {*jp.__all__, *jp.plot.__all__} - {"__version__"}:
        assert f"`{name}`" in page
    assert all(getattr(jp, name).__doc__ for name in jp.__all__)


@pytest.mark.parametrize("module", [jp, jp.plot, jp.blocks, jp.models], ids=lambda m: m.__name__)
def test_every_argument_is_described_and_has_an_example(module):
    """The root conftest checks that each variable which an example returns is described too."""
    for name in module.__all__:
        item = getattr(module, name)
        if not inspect.isfunction(item) and item is not jp.Measure:
            continue
        text = inspect.getdoc(item)
        described = set(re.findall(r"^    \**(\w+): ", text, re.M))
        for argument in inspect.signature(item).parameters:
            spelt_out = argument == "execution" and set(Execution.__annotations__) <= described
            assert argument in described or spelt_out, f"{name}({argument})"
        assert ">>> " in text or name in CATALOGUE, name
        assert (
            module is not jp or f"::: jaxpop.{name}\n" in (ROOT / "docs/reference.md").read_text()
        )


def test_a_missing_extra_names_what_to_install(command, monkeypatch):
    for module, line, extra in [
        ("bokeh", "explore two_age", "explore"),
        ("distributed", "atlas two_age --scheduler 127.0.0.1:1", "cluster"),
    ]:
        monkeypatch.setitem(sys.modules, module, None)
        assert f"pip install 'jaxpop[{extra}]'" in command(line, fails=True)
