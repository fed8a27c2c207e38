import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pyro_me as me

PACKAGE = Path(me.__file__).parent
MODEL = {"model", "priors", "likelihoods", "networks", "guides", "infer"}
TRAINING = MODEL | {"training"}
POSTERIOR = TRAINING | {"posterior"}
FRONT = POSTERIOR | {"front", "errors", "data"}
MAY_IMPORT = {
    "data": {"data"},
    "infer": {"infer"},
    **dict.fromkeys(MODEL - {"infer"}, MODEL),
    "training": TRAINING,
    "posterior": POSTERIOR,
    "front": FRONT,
    "errors": FRONT,
    "baselines": FRONT | {"baselines"},
    "datasets": {"data", "datasets"},
    "demo": FRONT | {"datasets", "pyro_me"},
}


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
    return [n for n in names if n.split(".")[0] == "pyro_me" and n != "pyro_me.__version__"]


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


def test_no_modules_need_each_other_in_order_to_load():
    needs = {
        module: {n if n in TREES else n.rpartition(".")[0] for n in our_imports(tree.body)}
        for module, tree in TREES.items()
    }
    assert set(TopologicalSorter(needs).static_order()) == TREES.keys()


def test_no_module_imports_a_private_name():
    names = [name for tree in TREES.values() for name in our_imports(ast.walk(tree))]
    assert [name for name in names if "._" in name] == []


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

    assert set(our_imports(ast.walk(TREES["pyro_me"]))) == set(map(home, me.__all__))
