import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import pyro_me as me

PACKAGE = Path(me.__file__).parent
# From the top down. A room may import from its own layer and from those below.
LAYERS = [
    {"demo"},
    {"api"},
    {"workflows"},
    {"report", "storage"},
    {"checks"},
    {"regression"},
    {"posterior"},
    {"training"},
    {"marginal"},
    {"guides"},
    {"model"},
    {"errors", "likelihoods", "priors", "networks"},
    {"infer"},
    {"data", "core"},
]
MAY_IMPORT = {name: set().union(*LAYERS[i:]) for i, layer in enumerate(LAYERS) for name in layer}
# These two stand aside, so that no fit depends on them.
MAY_IMPORT["baselines"] = MAY_IMPORT["regression"] | {"baselines"}
MAY_IMPORT["datasets"] = MAY_IMPORT["data"] | {"datasets"}
MAY_IMPORT["demo"] |= {"datasets", "pyro_me"}


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


TREES = {module_name(path): ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}


def room(name):
    """The folder or file in pyro_me/ that a dotted name comes from."""
    return name.removeprefix("pyro_me.").split(".")[0]


def our_imports(nodes):
    """The dotted names that these nodes import from the package."""
    names = []
    for node in nodes:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return [n for n in names if n.split(".")[0] == "pyro_me"]


def imports(trees):
    """The modules that each imports anywhere, be it inside a function or under TYPE_CHECKING."""
    return {
        module: {n if n in trees else n.rpartition(".")[0] for n in our_imports(ast.walk(tree))}
        for module, tree in trees.items()
    }


def folder_imports(trees, depth):
    """`imports` between the folders and files that lie so far down in the package."""

    def folder(module):
        return ".".join(module.split(".")[: depth + 1])

    graph = {folder(module): set() for module in trees}
    for module, needs in imports(trees).items():
        graph[folder(module)] |= set(map(folder, needs)) - {folder(module)}
    return graph


def cycle(graph):
    """The members of one cycle, or none."""
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return set(error.args[1])
    return set()


def test_every_import_is_absolute():
    relative = [
        f"{module}:{node.lineno}"
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.level
    ]
    assert relative == []


def test_imports_run_one_way_between_the_rooms():
    # Imports inside functions and under TYPE_CHECKING count too.
    modules = TREES.keys() - {"pyro_me"}
    assert set(map(room, modules)) == MAY_IMPORT.keys()
    upward = [
        f"{module} imports {name}"
        for module in modules
        for name in our_imports(ast.walk(TREES[module]))
        if room(name) not in MAY_IMPORT[room(module)]
    ]
    assert upward == []


def test_no_modules_import_each_other():
    assert cycle(imports(TREES)) == set()


@pytest.mark.parametrize("depth", range(1, max(module.count(".") for module in TREES)))
def test_no_folders_import_each_other(depth):
    assert cycle(folder_imports(TREES, depth)) == set()


@pytest.mark.parametrize(
    "back",
    [
        "import pyro_me.a",
        "from pyro_me import a",
        "def late():\n    from pyro_me.a import thing",
        "if TYPE_CHECKING:\n    from pyro_me.a import Thing",
    ],
)
def test_a_cycle_is_found_however_it_is_written(back):
    trees = {"pyro_me.a": ast.parse("from pyro_me.b import other"), "pyro_me.b": ast.parse(back)}
    assert cycle(imports(trees)) == {"pyro_me.a", "pyro_me.b"}


def test_a_cycle_of_folders_is_found_where_their_modules_have_none():
    sources = {"a.x": "import pyro_me.b.x", "b.x": "import pyro_me.a.y", "a.y": ""}
    trees = {f"pyro_me.{name}": ast.parse(source) for name, source in sources.items()}
    assert cycle(imports(trees)) == set()
    assert cycle(folder_imports(trees, 1)) == {"pyro_me.a", "pyro_me.b"}


def test_no_module_imports_a_private_name():
    names = [name for tree in TREES.values() for name in our_imports(ast.walk(tree))]
    assert [name for name in names if "._" in name and not name.endswith("__")] == []


def test_two_classes_share_a_name_only_if_both_are_public():
    """`me.errors.Normal` and `me.likelihoods.Normal` are told apart where they are written."""
    homes = defaultdict(list)
    for module, tree in TREES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and room(module) not in ("baselines", "datasets"):
                homes[node.name].append(room(module))

    def is_public(name, home):
        return home in me.__all__ and name in getattr(me, home).__all__

    shared = {name: rooms for name, rooms in homes.items() if len(rooms) > 1}
    assert [n for n, rooms in shared.items() if not all(is_public(n, r) for r in rooms)] == []


def test_only_the_public_modules_promise_names():
    promising = {
        module
        for module, tree in TREES.items()
        if any(isinstance(node, ast.Name) and node.id == "__all__" for node in ast.walk(tree))
    }
    assert promising == {"pyro_me", *(f"pyro_me.{name}" for name in me.__all__)} & TREES.keys()


def test_type_checkers_see_the_names_that_load_lazily():
    def home(name):
        value = getattr(me, name)
        return f"{getattr(value, '__module__', 'pyro_me')}.{name}"

    lazy = set(our_imports(ast.walk(TREES["pyro_me"]))) - {"pyro_me.core.version.__version__"}
    assert lazy == set(map(home, me.__all__))
